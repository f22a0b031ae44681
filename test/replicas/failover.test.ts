import assert from 'node:assert/strict'
import { test } from 'node:test'
import { startProxy } from '../support/proxy.js'
import { until } from '../support/wait.js'
import { open, read, SERVER, startCluster, whereRead, write } from './cluster.js'

const { primary, standbys } = await startCluster(['a', 'promoted'])
const [a, promoted] = standbys
const READ_ONLY = { code: '25006' }

/** Fills a pool of three, and gives the servers that its connections lead to. */
async function servers(db) {
  const borrowed = await Promise.all([1, 2, 3].map(() => db.getConnection()))
  const results = await Promise.all(
    borrowed.map(({ connection }) => connection.query(`SELECT ${SERVER} AS is`)),
  )
  for (const { release } of borrowed) release()
  return results.map(({ rows }) => rows[0].is)
}

const writes = {
  'a lone statement': write,
  'a transaction': (db, body) => db.runTransaction(() => write(db, body)),
  'db.pool': (db, body) => db.pool.query('INSERT INTO notes VALUES ($1)', [body]),
}

for (const [route, writeBy] of Object.entries(writes)) {
  test(`connections to a server that has become read-only are all replaced, after ${route}`, async (t) => {
    // The proxy is the cluster's address, which moves to the new primary and leaves open links as they are.
    const address = { ...a.config }
    const proxy = await startProxy(t, address)
    const { db } = open(t, { ...proxy.config, max: 3 }, [])
    await db.run(async () => {
      assert.deepEqual(await servers(db), ['a', 'a', 'a'])
      address.port = primary.config.port
      await assert.rejects(writeBy(db, route), READ_ONLY)
      await writeBy(db, route)
      assert.deepEqual(await servers(db), ['primary', 'primary', 'primary'])
    })
  })
}

const askingForReadOnly = {
  'a readOnly transaction': (db) => db.runTransaction(() => write(db, 'x'), { readOnly: true }),
  'a replica transaction': (db) => db.runTransaction(() => write(db, 'x'), { replica: true }),
  'a readOnly atomic': (db) =>
    db.runTransaction(async () => {
      await db.query('SELECT 1')
      await db.runAtomic(() => db.query('SELECT 1').then(() => write(db, 'x')), { readOnly: true })
    }),
  "a borrower's BEGIN READ ONLY": async (db) => {
    const { connection, release } = await db.getConnection()
    await connection.query('BEGIN READ ONLY')
    await connection.query(`INSERT INTO notes VALUES ('x')`).finally(release)
  },
  'a session set to read-only': (db) =>
    db.run(() => write(db, 'x'), { settings: { transaction_read_only: 'on' } }),
}

for (const [scope, writeIn] of Object.entries(askingForReadOnly)) {
  test(`a write in ${scope} replaces no connection`, async (t) => {
    const [main, standby] = [await startProxy(t, primary.config), await startProxy(t, a.config)]
    const { db } = open(t, { ...main.config, max: 1 }, [standby.config])
    await db.run(() => db.query('SELECT 1'))
    await whereRead(db)
    for (let i = 0; i < 3; i++) {
      await assert.rejects(
        db.run(() => writeIn(db)),
        READ_ONLY,
      )
    }
    assert.deepEqual([main.connections, standby.connections], [1, 1])
  })
}

test('a promoted standby is no longer read, even when its log runs ahead, and can be the primary', async (t) => {
  const { db, errors } = open(t, primary.config, [promoted.config])
  assert.equal(await whereRead(db), 'promoted')
  await promoted.admin('SELECT pg_promote()')
  await promoted.admin(`INSERT INTO notes VALUES ('diverged'); SELECT pg_switch_wal()`)

  const row = await db.run(() => write(db, 'after the promotion').then(() => read(db, 'after the promotion')))
  assert.deepEqual(row, { server: 'primary', found: true })
  assert.equal(await whereRead(db), 'primary')
  assert.match((await until(() => errors[0])).message, /^replicas\[0\].*not a standby/)

  const { db: next } = open(t, promoted.config, [promoted.config])
  assert.deepEqual(await next.run(() => write(next, 'led').then(() => read(next, 'led'))), {
    server: 'promoted',
    found: true,
  })
})
