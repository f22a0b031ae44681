import assert from 'node:assert/strict'
import { test } from 'node:test'
import { startProxy } from '../support/proxy.js'
import { open, read, SERVER, startCluster, write } from './cluster.js'

const { primary, standbys } = await startCluster(['a'])
const [a] = standbys

test('a replica that was chosen for a borrower is given up for a write before the first statement', async (t) => {
  const { db } = open(t, primary.config, [a.config])
  await a.pause(t)
  const seen = await db.run(() =>
    db.runTransaction(
      async () => {
        ;(await db.getConnection()).release()
        await db.detach(() => write(db, 'late'))
        return read(db, 'late')
      },
      { replica: true },
    ),
  )
  assert.deepEqual(seen, { server: 'primary', found: true })
})

for (const text of ['SET transaction_read_only = off', 'SET LOCAL transaction_read_only TO false']) {
  test(`a write counts in a read-only transaction after ${text}`, async (t) => {
    const { db } = open(t, primary.config, [a.config])
    await a.pause(t)
    await db.run(async () => {
      await db.runTransaction(() => db.query(text).then(() => write(db, text)), { readOnly: true })
      assert.equal((await read(db, text)).found, true)
    })
  })
}

test('a write under one identity is read under another of the same session', async (t) => {
  const { db } = open(t, primary.config, [a.config])
  await a.pause(t)
  await db.run(async () => {
    await db.runAs({ settings: { 'app.tenant': 'a' }, group: 'a' }, () => write(db, 'as a'))
    assert.equal((await db.runAs({ group: 'b' }, () => read(db, 'as a'))).found, true)
  })
})

await primary.admin('CREATE UNLOGGED TABLE scratch (n int)')
await a.catchUp()

const REFUSED_EARLY: Record<string, (db) => Promise<unknown>> = {
  'a serializable transaction': (db) =>
    db.runTransaction(() => db.query('SELECT 1'), { isolation: 'serializable' }),
  'a read-write transaction': (db) => db.runTransaction(() => db.query('SELECT 1'), { readOnly: false }),
  'an unlogged table': (db) => db.query('SELECT FROM scratch'),
  'db.position()': (db) => db.query('SELECT 1').then(() => db.position()),
}

for (const [what, attempt] of Object.entries(REFUSED_EARLY)) {
  test(`a failover is noticed by ${what}`, async (t) => {
    const address = { ...a.config }
    const proxy = await startProxy(t, address)
    const { db } = open(t, { ...proxy.config, max: 1 }, [])
    await db.run(async () => {
      await db.query('SELECT 1')
      address.port = primary.config.port
      await assert.rejects(attempt(db), { code: /^(0A000|55000)$/ })
      assert.equal((await db.one(`SELECT ${SERVER} AS name`)).name, 'primary')
    })
  })
}
