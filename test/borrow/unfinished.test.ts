import assert from 'node:assert/strict'
import { test } from 'node:test'
import type { Database } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection, transact } from '../support/numbers.js'
import { deferred, until } from '../support/wait.js'

const server = await freshDatabase()
const { insert, pid, stored } = await numbersTable(server)

const locks = async () => {
  const here = 'database = (SELECT oid FROM pg_database WHERE datname = current_database())'
  return (await server.admin(`SELECT FROM pg_locks WHERE locktype = 'advisory' AND ${here}`)).length
}

/** Right on a plain pool: it takes a lock on its connection, and gives that up in `finally`. */
async function withLock(db: Database, work: () => Promise<unknown>, passesError = true) {
  const client = await db.pool.connect()
  try {
    await client.query('SELECT pg_advisory_lock(1)')
    await work()
  } finally {
    await client.query('SELECT pg_advisory_unlock(1)').then(
      () => client.release(),
      (error) => client.release(passesError && error),
    )
  }
}

/** Aborts what `run` starts once the borrower has its lock. The borrower goes on only after that. */
async function aborted(
  db: Database,
  run: (work: () => Promise<void>, signal: AbortSignal) => Promise<unknown>,
) {
  const controller = new AbortController()
  const over = deferred()
  let borrower: Promise<void>
  const abort = () => (controller.abort(), over.promise)
  await rejection(run(() => (borrower = withLock(db, abort, false)), controller.signal))
  over.resolve()
  await borrower!
}

const twice = (db: Database) => insert(db, 1).then(() => insert(db, 1))
const CUT_SHORT: Record<string, (db: Database) => Promise<unknown>> = {
  'its session is aborted': (db) => aborted(db, (work, signal) => db.run(work, { signal })),
  'its transaction is aborted': (db) => aborted(db, (work, signal) => transact(db, work, { signal })),
  'its atomic is aborted, and the transaction commits': (db) =>
    transact(db, () => aborted(db, (work, signal) => db.runAtomic(work, { signal }))),
  'its transaction has failed': (db) => rejection(transact(db, () => withLock(db, () => twice(db)))),
  'its transaction has failed, and it releases without the error': (db) =>
    rejection(transact(db, () => withLock(db, () => twice(db), false))),
  'its transaction ends without it': async (db) => {
    const [locked, over] = [deferred(), deferred()]
    let borrower: Promise<void>
    await transact(db, () => {
      borrower = withLock(db, () => (locked.resolve(), over.promise))
      return locked.promise
    })
    over.resolve()
    await borrower!
  },
}

for (const [when, run] of Object.entries(CUT_SHORT)) {
  test(`a borrower's connection is not lent again when ${when}`, async (t) => {
    const db = server.open(t, { max: 1 })
    const before = await db.run(() => pid(db))
    await run(db)
    assert.notEqual(await db.run(() => pid(db)), before)
    await until(async () => (await locks()) === 0)
  })
}

test('release(error) in a transaction lets it commit, and closes the connection afterwards', async (t) => {
  const db = server.open(t, { max: 1 })
  const inside = await transact(db, async () => {
    const { connection, release } = await db.getConnection()
    await connection.query(`SET application_name = 'left behind'`)
    release(new Error('could not reset it'))
    await insert(db, 1)
    return pid(db)
  })
  assert.deepEqual(await stored(), [1])
  assert.notEqual(await db.run(() => pid(db)), inside)
})

const FINISHED: Record<string, (db: Database) => Promise<unknown>> = {
  'it cleans up': (db) => db.run(() => withLock(db, async () => {})),
  'it cleans up inside a transaction that then rolls back': (db) =>
    rejection(transact(db, () => withLock(db, async () => {}).then(() => twice(db)))),
  'its own statement fails': (db) =>
    db.run(async () => {
      const { connection, release } = await db.getConnection()
      await rejection(connection.query('SELECT 1 / 0').finally(release))
    }),
  'it is aborted before its first statement': (db) =>
    rejection(db.run(() => db.getConnection().then(() => new Promise(() => {})), { timeoutMillis: 100 })),
}

for (const [when, run] of Object.entries(FINISHED)) {
  test(`a borrower's connection is used again when ${when}`, async (t) => {
    const db = server.open(t, { max: 1 })
    const before = await db.run(() => pid(db))
    await run(db)
    assert.equal(await db.run(() => pid(db)), before)
  })
}
