import assert from 'node:assert/strict'
import { test } from 'node:test'
import { DeadlineExceeded } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection, transact } from '../support/numbers.js'
import { deferred } from '../support/wait.js'

const server = await freshDatabase()
const { insert, stored } = await numbersTable(server)
const conflict = (db) => db.query("DO $$ BEGIN RAISE 'conflict' USING ERRCODE = '40001'; END $$")

async function attemptsOf(db, fn, retry = 2) {
  let attempts = 0
  const error = await rejection(transact(db, () => (attempts++, fn()), { retry }))
  return { attempts, error }
}

test('twenty serializable increments all count, and each commit hook runs once', async (t) => {
  const db = server.open(t)
  await server.admin('INSERT INTO numbers VALUES (0)')
  const counts = { attempts: 0, commits: 0, rollbacks: 0 }
  const increment = async () => {
    counts.attempts++
    db.afterCommit(() => counts.commits++)
    db.afterRollback(() => counts.rollbacks++)
    const { rows } = await db.query('SELECT n FROM numbers')
    await db.query('UPDATE numbers SET n = $1', [rows[0].n + 1])
  }
  await Promise.all(
    Array.from({ length: 20 }, () => transact(db, increment, { isolation: 'serializable', retry: 50 })),
  )
  assert.deepEqual(await stored(), [20])
  assert.equal(counts.commits, 20)
  assert.equal(counts.rollbacks, counts.attempts - 20)
})

test('a conflict that shows only at COMMIT is retried', async (t) => {
  const db = server.open(t)
  const rival = await server.connect(t)
  let attempts = 0
  let finished = 0
  const work = async () => {
    await db.query('SELECT * FROM numbers')
    await insert(db, 1)
    if (++attempts === 1) {
      await rival.query(
        'BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT * FROM numbers; INSERT INTO numbers VALUES (2); COMMIT',
      )
    }
    finished++
  }
  await transact(db, work, { isolation: 'serializable', retry: 1 })
  assert.deepEqual([attempts, finished, await stored()], [2, 2, [1, 2]])
})

test('the victim of a deadlock is retried', async (t) => {
  const db = server.open(t)
  const locked = [deferred(), deferred()]
  let attempts = 0
  const cross = (mine) => async () => {
    attempts++
    await db.query('SELECT pg_advisory_xact_lock($1)', [mine])
    locked[mine].resolve()
    await locked[1 - mine].promise
    await db.query('SELECT pg_advisory_xact_lock($1)', [1 - mine])
    await insert(db, mine)
  }
  await Promise.all([0, 1].map((mine) => transact(db, cross(mine), { retry: 5 })))
  assert.ok(attempts > 2)
  assert.deepEqual(await stored(), [0, 1])
})

test('retry counts further attempts, and the last error reaches the caller', async (t) => {
  const db = server.open(t)
  for (const retry of [0, 2]) {
    const { attempts, error } = await attemptsOf(db, () => conflict(db), retry)
    assert.deepEqual([attempts, error.code], [retry + 1, '40001'])
  }
})

test('a conflict is found behind a cause, a swallow, or a later complaint', async (t) => {
  const db = server.open(t)
  for (const fn of [
    () => conflict(db).catch((cause) => Promise.reject(new Error('wrapped', { cause }))),
    () => conflict(db).catch(() => {}),
    () => conflict(db).catch(() => insert(db, 1)),
    () => db.runAtomic(() => conflict(db)),
  ]) {
    assert.equal((await attemptsOf(db, fn)).attempts, 3)
  }
})

test('other errors are not retried', async (t) => {
  const db = server.open(t)
  const circular = new Error('circular')
  circular.cause = circular
  for (const fn of [() => db.query('SELECT 1 / 0'), () => Promise.reject(circular)]) {
    assert.equal((await attemptsOf(db, fn)).attempts, 1)
  }
})

test('a conflict that an atomic contained fails no attempt', async (t) => {
  const db = server.open(t)
  let attempts = 0
  await transact(db, () => (attempts++, rejection(db.runAtomic(() => conflict(db)))), { retry: 2 })
  assert.equal(attempts, 1)
})

test('a nested retry is left to the outermost transaction', async (t) => {
  const db = server.open(t)
  let inner = 0
  const nested = db.transaction(() => (inner++, conflict(db)), { retry: 9 })
  assert.equal((await attemptsOf(db, nested, 1)).attempts, 2)
  assert.equal(inner, 2)
})

test('one deadline covers all attempts', async (t) => {
  const db = server.open(t)
  await assert.rejects(
    transact(db, () => conflict(db), { retry: 1000, timeoutMillis: 200 }),
    DeadlineExceeded,
  )
})
