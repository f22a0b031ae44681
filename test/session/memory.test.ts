// Runs in a process of its own, since it watches the garbage collector.
import assert from 'node:assert/strict'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { test } from 'node:test'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import type { Database } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection } from '../support/numbers.js'
import { until } from '../support/wait.js'

setFlagsFromString('--expose-gc')
const gc = runInNewContext('gc')

const server = await freshDatabase()
const { blocked, closedGate, pid, terminate } = await numbersTable(server)
const forEver = new AbortController().signal

/** Runs a statement that waits for a lock, and gives it up once it does. */
async function cancel(db: Database, text: string) {
  const controller = new AbortController()
  const running = rejection(db.runTransaction(() => db.query(text), { signal: controller.signal }))
  await blocked(1)
  controller.abort()
  assert.equal((await running).name, 'AbortError')
}

const LIVES: Record<string, (db: Database, lock: string) => Promise<unknown>> = {
  'opened the connections': (db) =>
    Promise.all(
      [1, 2, 3].map((n) => db.runTransaction(() => db.runAtomic(() => db.query('SELECT $1', [n])))),
    ),
  'borrowed a connection': async (db) => (await db.getConnection()).release(),
  'used db.pool': (db) => db.pool.query('SELECT 1'),
  'met an SQL error': (db) => rejection(db.query('SELECT 1 / $1', [0])),
  'rolled back': (db) => rejection(db.runTransaction(() => db.query('SELECT 1 / $1', [0]))),
  'was retried': (db) => {
    const conflict = () => db.query(`DO $$ BEGIN RAISE serialization_failure; END $$`)
    return rejection(db.runTransaction(conflict, { retry: 1 }))
  },
  'had a statement cancelled': cancel,
  'had a statement outlast the first cancel': (db, lock) => {
    const wait = lock.replace('SELECT', 'PERFORM')
    return cancel(db, `DO $$ BEGIN ${wait}; EXCEPTION WHEN query_canceled THEN ${wait}; END $$`)
  },
  'lost its connection': (db) =>
    rejection(db.runTransaction(async () => terminate(await pid(db)).then(() => pid(db)))),
  'left a cursor early': async (db) => {
    for await (const _row of db.cursor('SELECT generate_series(1, 9)', { batchSize: 2 })) break
  },
  'copied rows in and out': async (db) => {
    await pipeline(Readable.from(['1\n']), db.copyFrom('COPY numbers FROM STDIN'))
    await db.copyTo('COPY numbers TO STDOUT').toArray()
  },
  'began to listen': (db) => db.listen('news', () => {}),
}

for (const [life, work] of Object.entries(LIVES)) {
  test(`a finished session that ${life} can be collected while the pool stays open`, async (t) => {
    const db = server.open(t, { max: 2, idleTimeoutMillis: 0 }, { onError() {} })
    const { pass } = await closedGate(t)
    const session = await db.run(() => work(db, pass).then(() => new WeakRef(db.session!)), {
      signal: forEver,
      timeoutMillis: 600_000,
    })
    await until(() => (gc(), !session.deref()))
  })
}

test('sessions that queued for the pool and passed connections on can all be collected', async (t) => {
  const db = server.open(t, { max: 2, idleTimeoutMillis: 0 })
  const work = async () => {
    await Promise.all([
      db.query('SELECT 1'),
      db.runTransaction(() => db.runAtomic(() => db.query('SELECT $1', [1]))),
    ])
    ;(await db.getConnection()).release()
    return new WeakRef(db.session!)
  }
  const options = { signal: forEver, timeoutMillis: 600_000 }
  const sessions = await Promise.all([1, 2, 3].map(() => db.run(work, options)))
  await until(() => (gc(), sessions.every((session) => !session.deref())))
})
