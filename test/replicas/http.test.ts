import assert from 'node:assert/strict'
import { test } from 'node:test'
import { FRAMEWORKS } from '../middleware/servers.js'
import { open, SERVER, startCluster, write } from './cluster.js'

const { primary, standbys } = await startCluster(['a'])
const [a] = standbys

for (const { name, serve } of FRAMEWORKS) {
  test(`${name}: a transactional read runs on a replica, unless that lacks its token's write`, async (t) => {
    const { db } = open(t, primary.config, [a.config])
    const { request } = await serve(t, {
      db,
      session: (req) => ({ after: req.headers['x-position'] }),
      transaction: (req) => ({ replica: req.method === 'GET' }),
      async handler({ req, send }) {
        if (req.method === 'POST') return write(db, name).then(() => send('stored'))
        const text = `SELECT ${SERVER} AS server, EXISTS (SELECT FROM notes WHERE body = $1) AS found`
        send(await db.one(text, [name]))
      },
    })
    const get = async (headers = {}) => JSON.parse((await request({ method: 'GET', headers })).text)
    const resume = await a.pause(t)
    assert.equal((await request()).text, 'stored')
    const token = { 'x-position': await db.run(() => db.query('SELECT 1').then(db.position)) }

    assert.deepEqual(await get(), { server: 'a', found: false })
    assert.deepEqual(await get(token), { server: 'primary', found: true })
    await resume()
    assert.deepEqual(await get(token), { server: 'a', found: true })
    assert.equal((await request({ method: 'GET', headers: { 'x-position': 'latest' } })).status, 500)
  })

  test(`${name}: a write in a transactional read is refused`, async (t) => {
    const { db } = open(t, primary.config, [a.config])
    const { request, errors } = await serve(t, {
      db,
      transaction: { replica: true },
      handler: ({ send }) => write(db, 'refused').then(() => send('stored')),
    })
    assert.equal((await request()).status, 500)
    assert.equal(errors[0].code, '25006')
  })
}
