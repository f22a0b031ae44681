import assert from 'node:assert/strict'
import { test } from 'node:test'
import { once } from 'node:events'
import { ConnectionLeak, ConnectionReleased, TransactionAborted, TransactionClosed } from 'pg-ambient'
import { freshDatabase, SEND } from '../support/database.js'
import { numbersTable, rejection, transact } from '../support/numbers.js'
import { startProxy } from '../support/proxy.js'
import { deferred, until } from '../support/wait.js'

const server = await freshDatabase()
const { insert, stored, terminate } = await numbersTable(server)
const boom = new Error('boom')

test('a second release does nothing, and a released handle rejects', async (t) => {
  const db = server.open(t, { max: 1 })
  await db.run(async () => {
    const first = await db.getConnection()
    first.release()
    const second = await db.getConnection()
    first.release(boom)
    await assert.rejects(first.connection.query('SELECT 1'), ConnectionReleased)
    assert.equal(db.stats().inUse, 1)
    assert.equal((await second.connection.query('SELECT 1 AS n')).rows[0].n, 1)
    second.release()
  })
})

test('disposing of a borrowed connection releases it', async (t) => {
  const db = server.open(t, { max: 1 })
  await db.run(async () => {
    {
      using _borrowed = await db.getConnection()
    }
    {
      await using _borrowed = await db.getConnection()
    }
    assert.equal(db.stats().inUse, 0)
  })
})

test('a transaction that the borrower left open is rolled back, without a reconnect', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = server.open(t, { ...proxy.config, max: 1 })
  await db.run(async () => {
    for (const text of ['BEGIN; INSERT INTO numbers VALUES (1)', 'BEGIN; SELECT 1 / 0']) {
      const { connection, release } = await db.getConnection()
      await connection.query(text).catch(() => {})
      release()
    }
    await insert(db, 2)
  })
  assert.deepEqual([await stored(), proxy.connections], [[2], 1])
})

test('statements that were issued before the release still run, in order', async (t) => {
  const db = server.open(t, { max: 1 })
  await db.run(async () => {
    const { connection, release } = await db.getConnection()
    for (const text of ['BEGIN', 'INSERT INTO numbers VALUES (1)', 'COMMIT']) void connection.query(text)
    release()
    await insert(db, 2)
  })
  assert.deepEqual(await stored(), [1, 2])
})

test('release(error) destroys the connection outside a transaction, and only ends the turn inside', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = server.open(t, { ...proxy.config, max: 1 })
  await db.run(async () => {
    ;(await db.getConnection()).release(boom)
    await db.runTransaction(async () => {
      const { connection, release } = await db.getConnection()
      await connection.query('INSERT INTO numbers VALUES (1)')
      release(boom)
      await insert(db, 2)
    })
  })
  assert.deepEqual([await stored(), proxy.connections], [[1, 2], 2])
})

test('inside a transaction the borrower has the connection until its release', async (t) => {
  const db = server.open(t)
  const next = 'INSERT INTO numbers SELECT count(*) FROM numbers RETURNING n'
  await transact(db, async () => {
    const { connection, release } = await db.getConnection()
    const waiting = db.query(next)
    await connection.query(next)
    await connection.query(next)
    release()
    assert.equal((await waiting).rows[0].n, 2)
  })
})

test("a borrower's swallowed error aborts the transaction", async (t) => {
  const db = server.open(t)
  const failing = transact(db, async () => {
    using borrowed = await db.getConnection()
    await rejection(borrowed.connection.query('SELECT 1 / 0'))
  })
  await assert.rejects(failing, TransactionAborted)
})

test('a handle that is kept past a rollback reaches nothing', async (t) => {
  const db = server.open(t, { max: 1 })
  let kept
  await rejection(
    transact(db, async () => {
      kept = await db.getConnection()
      throw boom
    }),
  )
  await assert.rejects(kept.connection.query('INSERT INTO numbers VALUES (1)'), TransactionClosed)
  assert.deepEqual(await stored(), [])
})

test("callbacks run in their caller's scope, whoever opened the connection", async (t) => {
  const db = server.open(t, { max: 1 })
  const borrow = async () => {
    using borrowed = await db.getConnection()
    return await new Promise((resolve) =>
      borrowed.connection.query('SELECT 1', () => resolve(db.session?.name)),
    )
  }
  assert.deepEqual(await Promise.all(['a', 'b', 'c'].map((name) => db.run(borrow, { name }))), [
    'a',
    'b',
    'c',
  ])
})

test('the borrower hears its notices', { skip: SEND === 'custom' }, async (t) => {
  const db = server.open(t)
  const hear = async () => {
    using borrowed = await db.getConnection()
    const heard = once(borrowed.connection, 'notice')
    await borrowed.connection.query("DO $$ BEGIN RAISE NOTICE 'hello'; END $$")
    return (await heard)[0].message
  }
  assert.deepEqual([await db.run(hear), await transact(db, hear)], ['hello', 'hello'])
})

test('a borrowed connection that dies frees its slot without a release', async (t) => {
  const db = server.open(t, { max: 1 }, { onError() {} })
  await db.run(async () => {
    const { connection } = await db.getConnection()
    await connection.query('BEGIN')
    await terminate((await connection.query('SELECT pg_backend_pid() AS pid')).rows[0].pid)
    await rejection(connection.query('SELECT 1'))
    await rejection(connection.query('SELECT 1'))
    await insert(db, 1)
  })
})

test('a connection that is never released is taken back, and the report names the line', async (t) => {
  const reported = deferred<any>()
  const db = server.open(t, { max: 1 }, { leakTimeoutMillis: 50, onError: reported.resolve })
  let line
  const { connection } = await db.run(() => {
    return ((line = /borrow\.test\.ts:\d+/.exec(new Error().stack!)![0]), db.getConnection())
  })
  const error = await reported.promise
  assert.ok(error instanceof ConnectionLeak)
  assert.ok(error.message.includes(line), error.message)
  await db.run(() => insert(db, 1))
  await assert.rejects(connection.query('SELECT 1'), ConnectionLeak)
})

test('a connection is no leak while its session lives, while it is in use, or with a limit of 0', async (t) => {
  const errors: unknown[] = []
  const open = (leakTimeoutMillis) =>
    server.open(t, {}, { leakTimeoutMillis, onError: (e) => errors.push(e) })
  const [db, patient] = [open(20), open(0)]
  const forever = await patient.run(() => patient.getConnection())
  const { running, release } = await db.run(async () => {
    const { connection, release } = await db.getConnection()
    await server.admin('SELECT pg_sleep(0.1)')
    return { running: connection.query('SELECT pg_sleep(0.1)'), release }
  })
  await running
  release()
  await forever.connection.query('SELECT 1')
  forever.release()
  assert.deepEqual(errors, [])
})

test("a connection that blocks its transaction's end is a leak, and the transaction rolls back", async (t) => {
  const errors: unknown[] = []
  const db = server.open(t, {}, { leakTimeoutMillis: 50, onError: (error) => errors.push(error) })
  for (const borrow of [
    () => db.getConnection(),
    () => db.runAtomic(() => db.getConnection()),
    async () => (await db.pool.connect()).query('BEGIN'),
  ]) {
    const error = await rejection(transact(db, () => insert(db, 1).then<unknown>(borrow)))
    assert.ok(error instanceof ConnectionLeak)
    await until(() => errors.includes(error))
  }
  assert.deepEqual(await stored(), [])
})
