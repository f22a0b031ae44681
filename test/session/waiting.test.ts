import assert from 'node:assert/strict'
import { test } from 'node:test'
import { AcquireTimeout, Overloaded } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection, transact } from '../support/numbers.js'
import { startProxy } from '../support/proxy.js'
import { deferred, until } from '../support/wait.js'

const server = await freshDatabase()
const { insert, stored, blocked, closedGate } = await numbersTable(server)

test('a freed connection goes to the session with the fewest statements running', async (t) => {
  const db = server.open(t, { max: 3 }, { maxConcurrency: 0 })
  const gate = await closedGate(t)
  const held = await db.run(() => db.getConnection())
  const greedy = db.run(() => Promise.all(Array.from({ length: 20 }, () => db.query(gate.pass))))
  await blocked(2)
  const light = db.run(() => insert(db, 1))
  held.release()
  await light
  assert.deepEqual(await stored(), [1])
  await gate.open()
  await greedy
})

test('equal sessions take turns, oldest first', async (t) => {
  const db = server.open(t, { max: 1 })
  const order: string[] = []
  const held = await db.run(() => db.getConnection())
  const ask = (name, times) =>
    db.run(() =>
      Promise.all(Array.from({ length: times }, () => db.query('SELECT 1').then(() => order.push(name)))),
    )
  const all = Promise.all([ask('a', 3), ask('b', 3), ask('c', 1)])
  held.release()
  await all
  assert.equal(order.join(''), 'abcabab')
})

test('a session that holds one connection does not lose its second to newcomers', async (t) => {
  const db = server.open(t, { max: 2 })
  const order: string[] = []
  const held = await db.run(() => db.getConnection())
  const second = transact(db, async () => {
    await db.query('SELECT 1')
    await db.detach(() => db.query('SELECT 1').then(() => order.push('second')))
  })
  await until(() => db.stats().waiting === 1)
  const newcomer = db.run(() => db.query('SELECT 1').then(() => order.push('newcomer')))
  held.release()
  await Promise.all([second, newcomer])
  assert.deepEqual(order, ['second', 'newcomer'])
})

test('a busy pool keeps moving when one transaction in fifty awaits a detached query', async (t) => {
  const db = server.open(t, { max: 10 })
  let started = 0
  let detached = 0
  const work = async (n) => {
    await db.query('SELECT 1')
    if (n % 50 === 0) await db.detach(() => db.query('SELECT 1').then(() => detached++))
  }
  const caller = async () => {
    for (let n; (n = ++started) <= 1500;) await transact(db, () => work(n))
  }
  await Promise.all(Array.from({ length: 32 }, caller))
  assert.equal(detached, 30)
})

test('two transactions that each await a detached query time out, and both are named', async (t) => {
  const db = server.open(t, { max: 2 }, { acquireTimeoutMillis: 1500 })
  const holding = [deferred(), deferred()]
  const stuck = (index) => async () => {
    await db.query('SELECT 1')
    holding[index].resolve()
    await holding[1 - index].promise
    await db.detach(() => db.query('SELECT 1'))
  }
  const results = await Promise.allSettled(
    ['GET /a', 'GET /b'].map((name, index) => db.run(() => db.runTransaction(stuck(index)), { name })),
  )
  const { reason } = results.find(({ status }) => status === 'rejected') as PromiseRejectedResult
  assert.ok(reason instanceof AcquireTimeout)
  assert.equal(reason.status, 503)
  assert.match(reason.message, /max 2, open 2, in use 2, waiting \d\. Held by: .*"GET \/a" \(a transaction/)
  assert.match(reason.message, /Held by: .*"GET \/b" \(a transaction/)
})

test('a fan-out never times out on itself, behind its cap or on a pool that it fills', async (t) => {
  const outcomes = [
    { max: 1, maxConcurrency: 4 },
    { max: 4, maxConcurrency: 1 },
  ].map(async ({ max, maxConcurrency }) => {
    const db = server.open(t, { max }, { maxConcurrency, acquireTimeoutMillis: 1000 })
    const fanOut = () =>
      Promise.all([1.3, 0.4, 0.4, 0.4, 0].map((seconds) => db.query('SELECT pg_sleep($1)', [seconds])))
    return (await db.run(fanOut)).length
  })
  assert.deepEqual(await Promise.all(outcomes), [5, 5])
})

test("a wait behind the session's idle connection, or its COPY, does time out", async (t) => {
  const db = server.open(t, {}, { maxConcurrency: 1, acquireTimeoutMillis: 1000 })
  const gate = await closedGate(t)
  await db.run(async () => {
    const { connection, release } = await db.getConnection()
    await assert.rejects(db.query('SELECT 1'), { name: 'AcquireTimeout', message: /own cap of 1/ })
    const copying = connection.query(`COPY (${gate.pass}) TO STDOUT`).catch(() => {})
    await assert.rejects(db.query('SELECT 1'), AcquireTimeout)
    await gate.open()
    await copying
    release()
    await db.query('SELECT 1')
  })
})

test('a server that never answers the connection attempt times out, and the slot comes back', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = server.open(t, { ...proxy.config, max: 1, send: 'batch' }, { acquireTimeoutMillis: 1000 })
  proxy.newLinks = 'stall'
  await assert.rejects(
    db.run(() => insert(db, 1)),
    { name: 'AcquireTimeout', message: /connecting/ },
  )
  proxy.newLinks = 'pass'
  await until(() => db.stats().inUse === 0)
  await db.run(() => insert(db, 2))
  assert.deepEqual(await stored(), [2])
})

test("one waiter too many is refused at once, and those behind a session's cap do not count", async (t) => {
  const db = server.open(t, { max: 1 }, { maxWaiting: 2, maxConcurrency: 1 })
  const held = await db.run(() => db.getConnection())
  const waiting = [
    db.run(() => Promise.all([1, 2, 3].map((n) => insert(db, n)))),
    db.run(() => insert(db, 4)),
  ]
  const error = await rejection(transact(db, () => insert(db, 5)))
  assert.ok(error instanceof Overloaded)
  assert.deepEqual([error.status, db.stats().waiting], [503, 2])
  held.release()
  await Promise.all(waiting)
  assert.deepEqual(await stored(), [1, 2, 3, 4])
})
