import assert from 'node:assert/strict'
import { test } from 'node:test'
import { EventEmitter } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { NoSessionAvailable } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection, transact } from '../support/numbers.js'
import { deferred } from '../support/wait.js'

const server = await freshDatabase()
const { insert, stored, blocked, closedGate } = await numbersTable(server)

test('outside a session every call rejects with NoSessionAvailable', async (t) => {
  const db = server.open(t)
  assert.equal(db.session, undefined)
  const calls = [db.query('SELECT 1'), db.getConnection(), db.runTransaction(() => {}), db.atomic(() => {})()]
  await Promise.all(calls.map((call) => assert.rejects(call, NoSessionAvailable)))
})

test('with requireSession false, each call gets a session of its own', async (t) => {
  const db = server.open(t, {}, { requireSession: false })
  await insert(db, 1)
  const names = await Promise.all(
    [2, 3].map((n) => db.runTransaction(() => insert(db, n).then(() => db.session!.name))),
  )
  ;(await db.getConnection()).release()
  assert.notEqual(names[0], names[1])
  assert.deepEqual(await stored(), [1, 2, 3])
})

test('a session takes no connection until it needs one, and never more than its cap', async (t) => {
  const db = server.open(t, { max: 10 })
  const gate = await closedGate(t)
  await db.run(async () => {
    assert.equal(db.stats().open, 0)
    const all = Promise.all(Array.from({ length: 30 }, () => db.query(gate.pass)))
    await blocked(4)
    assert.deepEqual(db.stats(), { max: 10, open: 4, inUse: 4, waiting: 0 })
    await gate.open()
    await all
    const { peakConnections, statements } = db.session!.stats
    assert.deepEqual([peakConnections, statements], [4, 30])
  })
})

test('a cap of 0 or Infinity is no cap', async (t) => {
  const db = server.open(t, { max: 8 })
  for (const maxConcurrency of [0, Infinity]) {
    const borrowAll = () => Promise.all(Array.from({ length: 8 }, () => db.getConnection()))
    for (const { release } of await db.run(borrowAll, { maxConcurrency })) release()
  }
  assert.equal(db.stats().open, 8)
})

test('requests beyond the cap wait in order, whatever their kind', async (t) => {
  const db = server.open(t, {}, { maxConcurrency: 1 })
  const next = 'INSERT INTO numbers SELECT count(*) FROM numbers RETURNING n'
  const kinds = [
    () => db.query(next),
    () => db.runTransaction(() => db.query(next)),
    () => db.getConnection().then(({ connection, release }) => connection.query(next).finally(release)),
    () => db.pool.query(next),
  ]
  const results = await db.run(() => Promise.all([...kinds, ...kinds].map((kind) => kind())))
  assert.deepEqual(
    results.map(({ rows }) => rows[0].n),
    [0, 1, 2, 3, 4, 5, 6, 7],
  )
})

test('work that outlives its session runs under the same cap and settings, with no deadline', async (t) => {
  const db = server.open(t)
  const late = await db.run(
    () =>
      db.session!.bind(async () => {
        const read = () => db.query("SELECT current_setting('app.tenant') AS tenant")
        const results = await Promise.all([read(), read(), read()])
        return [results[2].rows[0].tenant, db.session!.stats.peakConnections, db.session!.signal.aborted]
      }),
    { maxConcurrency: 1, settings: { 'app.tenant': '7' }, timeoutMillis: 10 },
  )
  await sleep(20)
  assert.deepEqual(await late(), ['7', 1, false])
})

test('run inherits nothing: no transaction, no settings', async (t) => {
  const db = server.open(t)
  const inner = async () => {
    await insert(db, 1)
    const { rows } = await db.query("SELECT current_setting('app.tenant', true) AS tenant")
    throw [db.session!.inTransaction, rows[0].tenant || null]
  }
  const seen = await rejection(
    db.run(() => db.runTransaction(() => db.run(inner)), { settings: { 'app.tenant': '7' } }),
  )
  assert.deepEqual([seen, await stored()], [[false, null], [1]])
})

test("two Databases never see each other's sessions or transactions", async (t) => {
  const [a, b] = [server.open(t), server.open(t)]
  const failing = transact(a, async () => {
    assert.equal(b.session, undefined)
    await b.run(async () => {
      await Promise.all([insert(a, 1), insert(b, 2)])
      await a.runAtomic(() => insert(b, 3))
    })
    throw 'undo'
  })
  assert.equal(await rejection(failing), 'undo')
  assert.deepEqual(await stored(), [2, 3])
})

test('bind captures the transaction, and passes this and the arguments', async (t) => {
  const db = server.open(t)
  const emitter = new EventEmitter()
  const [bound, heard] = [deferred(), deferred<unknown>()]
  const failing = transact(db, async () => {
    const listener = function (this: unknown, n) {
      heard.resolve(insert(db, n).then(() => this))
    }
    emitter.on('number', db.session!.bind(listener))
    bound.resolve()
    throw await heard.promise
  })
  await bound.promise
  await db.run(() => emitter.emit('number', 1))
  assert.equal(await rejection(failing), emitter)
  assert.deepEqual(await stored(), [])
})

test('methods work when destructured', async (t) => {
  const { run, runTransaction, query, stats, end } = server.open(t)
  await run(() => runTransaction(() => query('INSERT INTO numbers VALUES (1)')))
  await end()
  assert.deepEqual([await stored(), stats().inUse], [[1], 0])
})

test('a bad session option is a TypeError that names it', async (t) => {
  const db = server.open(t)
  for (const [name, value] of Object.entries({
    maxConcurrency: 1.5,
    timeoutMillis: 0,
    name: 1,
    tenant: '1',
  })) {
    await assert.rejects(
      db.run(() => assert.fail('ran'), { [name]: value }),
      {
        name: 'TypeError',
        message: new RegExp(`"${name}"`),
      },
    )
  }
})

test('options that were not awaited are refused, not taken for none', async (t) => {
  const options: any = Promise.resolve({ settings: { 'app.tenant': '7' } })
  await assert.rejects(
    server.open(t).run(() => assert.fail('ran'), options),
    /promise/,
  )
})
