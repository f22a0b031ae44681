import assert from 'node:assert/strict'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { test } from 'node:test'
import { freshDatabase } from '../support/database.js'
import { deferred, until } from '../support/wait.js'
import { bouncerFor } from './bouncer.js'

const server = await freshDatabase()

test('listen hears through listenSource what is notified through the pooler', async (t) => {
  const { port } = await bouncerFor(t, server, 2)
  const db = server.open(t, { port }, { listenSource: server.url })
  const heard = []
  await db.listen('jobs', async (payload) => {
    heard.push((await db.one('SELECT $1::text AS payload', [payload])).payload)
  })
  await db.run(async () => {
    const undone = db.runTransaction(() => db.notify('jobs', 'undone').then(() => assert.fail('roll back')))
    await assert.rejects(undone, /roll back/)
    await db.notify('jobs', 'lone')
    await db.runTransaction(() => db.notify('jobs', 'committed'))
  })
  await until(() => heard.length >= 2)
  assert.deepEqual(heard.sort(), ['committed', 'lone'])
  for (let i = 0; i < 2; i++)
    assert.deepEqual(await db.run(() => db.any('SELECT pg_listening_channels()')), [])
})

test('settings never reach another client of the same server connection', async (t) => {
  const { port } = await bouncerFor(t, server, 1)
  const [one, other] = [1, 2].map(() => server.open(t, { port }))
  const text = `SELECT coalesce(current_setting('app.tenant', true), '') AS tenant`
  const routes = [
    (db) => db.one(text),
    (db) => db.runTransaction(() => db.one(text)),
    async (db) => (await db.pool.query(text)).rows[0],
  ]
  const checks = Array.from({ length: 120 }, async (_, i) => {
    const [db, tenant] = i % 2 ? [one, `tenant-${i}`] : [other, '']
    const row = await db.run(() => routes[i % 3](db), tenant ? { settings: { 'app.tenant': tenant } } : {})
    assert.deepEqual(row, { tenant })
  })
  await Promise.all(checks)
})

test('cursors and COPY keep their server connection while other clients compete for it', async (t) => {
  await server.admin('CREATE TABLE numbers (n int)')
  const { port } = await bouncerFor(t, server, 2)
  const db = server.open(t, { port })
  const numbers = Array.from({ length: 50 }, (_, n) => n)
  await db.run(() =>
    pipeline(Readable.from(numbers.map((n) => `${n}\n`)), db.copyFrom('COPY numbers FROM STDIN')),
  )
  async function readBack() {
    const seen = []
    for await (const { n } of db.cursor('SELECT n FROM numbers ORDER BY n', { batchSize: 7 })) seen.push(n)
    assert.deepEqual(seen, numbers)
    const copied = Buffer.concat(await db.copyTo('COPY numbers TO STDOUT').toArray())
    assert.deepEqual(String(copied).trim().split('\n').map(Number), numbers)
  }
  await Promise.all(Array.from({ length: 6 }, () => db.run(readBack)))
})

test("aborting a transaction that waits inside the pooler cancels nobody else's, and stores nothing", async (t) => {
  await server.admin('CREATE TABLE marks (name text)')
  const { port } = await bouncerFor(t, server, 1)
  const db = server.open(t, { port })
  const lock = await server.connect(t)
  await lock.query('SELECT pg_advisory_lock(1)')
  const holder = db.run(() => db.query(`INSERT INTO marks SELECT 'holder' FROM pg_advisory_xact_lock(1)`))
  await until(
    async () => (await server.admin(`SELECT FROM pg_stat_activity WHERE wait_event = 'advisory'`)).length,
  )

  const controller = new AbortController()
  const sent = deferred()
  const work = async () => {
    ;(await db.getConnection()).release()
    const inserting = db.query(`INSERT INTO marks VALUES ('waiter')`)
    setImmediate(sent.resolve)
    await inserting
  }
  const waiter = db.run(() => db.runTransaction(work, { signal: controller.signal }))
  await sent.promise
  controller.abort()
  await assert.rejects(waiter, { name: 'AbortError' })
  await until(() => db.stats().inUse === 1)

  await lock.query('SELECT pg_advisory_unlock(1)')
  await holder
  assert.deepEqual(await db.run(() => db.any('SELECT name FROM marks')), [{ name: 'holder' }])
})
