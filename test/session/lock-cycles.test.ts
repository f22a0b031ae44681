import assert from 'node:assert/strict'
import { describe, test } from 'node:test'
import { AcquireTimeout, type Database } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { startProxy } from '../support/proxy.js'
import { deferred, until } from '../support/wait.js'

const server = await freshDatabase()

const OPTIONS = { acquireTimeoutMillis: 2500, maxConcurrency: 2 }
const lock = (db: Database, key: number) => db.query(`SELECT pg_advisory_xact_lock(${key})`)
const detached = (db: Database) => db.detach(() => db.query('SELECT 1'))
const blockedOn = (key: number) =>
  until(
    async () => (await server.admin('SELECT FROM pg_locks WHERE objid = $1 AND NOT granted', [key])).length,
  )
const outcomes = async (work: Promise<unknown>[]) =>
  (await Promise.allSettled(work)).map((each) =>
    each.status === 'fulfilled' ? 'fulfilled' : each.reason.name,
  )

/** A transaction that takes a lock, and then does `next`. Resolves once it has the lock. */
async function holding(db: Database, key: number, next: () => Promise<unknown>) {
  const locked = deferred<unknown>()
  const done = db.runTransaction(() => lock(db, key).then(locked.resolve).then(next))
  await Promise.race([locked.promise, done])
  return { done }
}

// Each test has lock keys of its own, so that their waits can overlap.
describe('the pause of the wait clock', { concurrency: true }, () => {
  for (const [send, key] of [
    ['batch', 7101],
    ['custom', 7102],
  ] as const) {
    test(`ends when the session's statements wait for the waiter's own lock (${send})`, async (t) => {
      const db = server.open(t, { send }, OPTIONS)
      await db.run(async () => {
        const { done } = await holding(db, key, () => blockedOn(key).then(() => detached(db)))
        const sibling = db.runTransaction(() => lock(db, key))
        assert.deepEqual(await outcomes([done, sibling]), ['AcquireTimeout', 'fulfilled'])
      })
    })
  }

  test("ends when a borrower's lock holds the session's statements up", async (t) => {
    const db = server.open(t, {}, OPTIONS)
    await db.run(async () => {
      const { connection, release } = await db.getConnection()
      await connection.query('BEGIN; SELECT pg_advisory_xact_lock(7103)')
      const stuck = lock(db, 7103)
      await assert.rejects(db.query('SELECT 1').finally(release), AcquireTimeout)
      await stuck
    })
  })

  test('ends in a cycle through two sessions', async (t) => {
    const db = server.open(t, {}, OPTIONS)
    const keys = [7104, 7105]
    const locked = [deferred(), deferred()]
    const side = (own: number) =>
      db.run(async () => {
        const { done } = await holding(db, keys[own], () =>
          Promise.all(keys.map(blockedOn)).then(() => detached(db)),
        )
        locked[own].resolve()
        return outcomes([done, locked[1 - own].promise.then(() => lock(db, keys[1 - own]))])
      })
    assert.ok((await Promise.all([side(0), side(1)])).flat().includes('AcquireTimeout'))
  })

  test("goes on behind a sibling that is blocked by a stranger's lock", async (t) => {
    const proxy = await startProxy(t, server.config)
    const db = server.open(t, proxy.config, OPTIONS)
    const stranger = await server.connect(t)
    await stranger.query('BEGIN; SELECT pg_advisory_xact_lock(7106)')
    const done = db.run(() =>
      outcomes([lock(db, 7106), db.runTransaction(() => lock(db, 7107).then(() => detached(db)))]),
    )
    // The second question shows that the answer to the first has been judged.
    await until(() => proxy.statements.filter((text) => text.includes('pg_blocking_pids')).length >= 2)
    await stranger.query('COMMIT')
    assert.deepEqual(await done, ['fulfilled', 'fulfilled'])
  })

  test('goes on behind a sibling that is blocked by a slow transaction of the same session', async (t) => {
    const db = server.open(t, {}, OPTIONS)
    const twiceTheTimeout = () => server.admin('SELECT pg_sleep($1)', [OPTIONS.acquireTimeoutMillis / 500])
    await db.run(async () => {
      const { done } = await holding(db, 7108, twiceTheTimeout)
      assert.deepEqual(
        await outcomes([done, lock(db, 7108), db.query('SELECT 1')]),
        Array(3).fill('fulfilled'),
      )
    })
  })
})
