import assert from 'node:assert/strict'
import { test } from 'node:test'
import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import pg from 'pg'
import { createDatabase, DatabaseEnded } from 'pg-ambient'
import { TYPESCRIPT_FLAGS } from '../support/child.js'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection, transact } from '../support/numbers.js'
import { startProxy } from '../support/proxy.js'
import { deferred, until } from '../support/wait.js'

const server = await freshDatabase()
const { insert, stored, blocked, closedGate } = await numbersTable(server)

test('end refuses new sessions and lets running ones finish', async (t) => {
  const db = server.open(t)
  const goOn = deferred()
  const running = transact(db, () => goOn.promise.then(() => insert(db, 1)))
  const ended = db.end()
  await assert.rejects(
    db.run(() => {}),
    { name: 'DatabaseEnded', status: 503 },
  )
  await assert.rejects(db.pool.query('SELECT 1'), DatabaseEnded)
  goOn.resolve()
  await Promise.all([running, ended, db.end()])
  assert.deepEqual([await stored(), db.stats().open], [[1], 0])
})

test('end waits for work that has outlived its session, and refuses it afterwards', async (t) => {
  const db = server.open(t)
  const late = await db.run(() => {
    void insert(db, 1).then(() => insert(db, 2))
    return db.session!.bind(() => insert(db, 3))
  })
  await db.end()
  await assert.rejects(late(), DatabaseEnded)
  assert.deepEqual(await stored(), [1, 2])
})

test('at the timeout, running and waiting work is aborted and every promise settles', async (t) => {
  const db = server.open(t, { max: 3 })
  const gate = await closedGate(t)
  await db.run(() => db.getConnection())
  const work = [
    transact(db, () => insert(db, 1).then(() => db.query(gate.pass))),
    db.run(() => db.query(gate.pass)),
    db.run(() => insert(db, 2)),
    db.run(() => new Promise(() => {})),
  ].map(rejection)
  await blocked(2)
  await db.end({ timeoutMillis: 0 })
  for (const error of await Promise.all(work)) assert.ok(error instanceof DatabaseEnded)
  await blocked(0)
  assert.deepEqual(await stored(), [])
})

test('a pool that was passed in stays open, with none of our listeners', async () => {
  const pool = new pg.Pool(server.config)
  {
    await using db = createDatabase(pool)
    await db.run(() => insert(db, 1))
  }
  assert.equal((await pool.query('SELECT n FROM numbers')).rowCount, 1)
  assert.deepEqual(pool.eventNames(), [])
  await pool.end()
})

test('end closes links that have gone silent, idle, busy or still connecting', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = createDatabase(proxy.config)
  const held = await db.run(() => Promise.all([db.getConnection(), db.getConnection()]))
  proxy.stallAll()
  proxy.newLinks = 'stall'
  const work = [held[0].connection.query('SELECT 1'), db.run(() => db.query('SELECT 1'))].map(rejection)
  await until(() => proxy.openLinks === 3)
  held[1].release()
  await db.end({ timeoutMillis: 0 })
  for (const error of await Promise.all(work)) assert.ok(error instanceof DatabaseEnded)
  await until(() => proxy.openLinks === 0)
})

test('the process exits by itself after end', async () => {
  const script = `
    import { createDatabase } from 'pg-ambient'
    const db = createDatabase({ connectionString: process.argv[1], max: 1, idleTimeoutMillis: 0 })
    const long = () => db.run(() => db.query('SELECT pg_sleep(600)'), { timeoutMillis: 600_000 })
    const settled = Promise.allSettled([long(), long()])
    await db.end({ timeoutMillis: 300 })
    console.log((await settled).map(({ reason }) => reason.name).join())`
  const args = [...TYPESCRIPT_FLAGS, '--input-type=module', '-e', script, server.url]
  const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 60_000 })
  assert.equal(stdout, 'DatabaseEnded,DatabaseEnded\n')
})
