import assert from 'node:assert/strict'
import { test } from 'node:test'
import { createDatabase, type Database, Overloaded } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection } from '../support/numbers.js'
import { until } from '../support/wait.js'

const server = await freshDatabase()
const { blocked, closedGate } = await numbersTable(server)
const times = <T>(count: number, fn: (index: number) => T) =>
  Array.from({ length: count }, (_, index) => fn(index))

test("a quiet group is served ahead of a busy group's many sessions", async (t) => {
  const db = server.open(t, { max: 1 })
  const gate = await closedGate(t)
  const order: string[] = []
  const ask = (group: string, text = 'SELECT pg_sleep(0)') =>
    db.run(() => db.query(text), { group }).then(() => order.push(group))
  const all = [ask('busy', gate.pass), ...times(20, () => ask('busy')), ask('quiet')]
  await gate.open()
  await Promise.all(all)
  assert.equal(order.indexOf('quiet'), 2)
})

test('maxPerGroup caps each named group, and leaves the rest of the pool to others', async (t) => {
  const db = server.open(t, { max: 6 }, { maxPerGroup: (name) => (name === 'jobs' ? 2 : 0) })
  const gate = await closedGate(t)
  const jobs = times(5, () => db.run(() => db.runAs({ group: 'jobs' }, () => db.query(gate.pass))))
  const others = times(3, () => db.run(() => db.query(gate.pass), { group: 'web' }))
  await blocked(5)
  assert.deepEqual([db.stats().inUse, db.stats().waiting], [5, 3])
  await db.run(() => db.query('SELECT 1'))
  await gate.open()
  await Promise.all([...jobs, ...others])
})

test('a group whose holders all await a second connection gets an AcquireTimeout that names the cap', async (t) => {
  const db = server.open(t, {}, { maxPerGroup: 1, acquireTimeoutMillis: 1000 })
  await until(() => db.run(() => db.query('SELECT 1')).catch(() => false))
  const nested = () =>
    db.runTransaction(() => db.query('SELECT 1').then(() => db.detach(() => db.query('SELECT 2'))))
  await assert.rejects(db.run(nested, { group: 'a' }), {
    name: 'AcquireTimeout',
    message: /"a" is at its cap of 1 \(maxPerGroup\)/,
  })
})

test('a bad maxPerGroup is named, and fails only the request that met it', async (t) => {
  for (const maxPerGroup of [-1, 1.5, '2']) {
    assert.throws(() => createDatabase(server.config, { maxPerGroup } as any), /"maxPerGroup"/)
  }
  const caps = { good: 1, bad: undefined }
  const db = server.open(
    t,
    {},
    { maxPerGroup: (name) => (name in caps ? caps[name] : assert.fail('no such plan')) },
  )
  const ask = (group: string) => db.run(() => db.query('SELECT 1'), { group })
  await assert.rejects(ask('bad'), { name: 'TypeError', message: /maxPerGroup/ })
  await assert.rejects(ask('unknown'), /no such plan/)
  await ask('good')
})

test("at maxWaiting a quiet group's request takes the place of the busy group's newest", async (t) => {
  const db = server.open(t, { max: 1 }, { maxWaiting: 3 })
  const gate = await closedGate(t)
  const busy = times(4, () => db.run(() => db.query(gate.pass), { group: 'busy' }))
  const quiet = db.run(() => db.query('SELECT 1'), { group: 'quiet' })
  await assert.rejects(busy.pop()!, Overloaded)
  await gate.open()
  await Promise.all([...busy, quiet])
})

/** Teaches the pool that a session takes at least 20 ms, then queues 2,000 sessions behind a closed gate. */
async function overloaded(t, db: Database, group?: string) {
  for (let count = 0; count < 5; count++) await db.run(() => db.query('SELECT pg_sleep(0.02)'), { group })
  const gate = await closedGate(t)
  const leave = new AbortController()
  const backlog = times(2000, () =>
    db.run(() => db.query(gate.pass), { group, signal: leave.signal }).catch(() => {}),
  )
  return async () => {
    leave.abort()
    await gate.open()
    await Promise.all(backlog)
  }
}
const DEADLINE = { timeoutMillis: 30_000 }

test('with shedLoad, a session that would miss its deadline is aborted at once, and others wait', async (t) => {
  const db = server.open(t, { max: 1 }, { shedLoad: true })
  const end = await overloaded(t, db)
  let signal: AbortSignal
  for (const work of [
    () => db.query('SELECT 1'),
    () => db.runTransaction(() => db.query('SELECT 1')),
    db.getConnection,
  ]) {
    const swallowing = () => ((signal = db.session!.signal), work().catch(() => new Promise(() => {})))
    assert.ok((await rejection(db.run(swallowing, DEADLINE))) instanceof Overloaded)
    assert.ok(signal!.reason instanceof Overloaded)
  }
  assert.equal(await db.run(() => 'needs no connection', DEADLINE), 'needs no connection')
  const patient = [
    db.run(() => db.query('SELECT 1')),
    db.run(() => db.query('SELECT 1'), { timeoutMillis: 2e9 }),
  ]
  await end()
  await Promise.all(patient)
})

test("with shedLoad, a session is judged again in its group, and another group's is not refused", async (t) => {
  const db = server.open(t, { max: 2 }, { shedLoad: true, maxPerGroup: 1 })
  const end = await overloaded(t, db, 'noisy')
  const request = (group: string) =>
    db.run(() => db.query('SELECT 1').then(() => db.runAs({ group }, () => db.query('SELECT 2'))), DEADLINE)
  await assert.rejects(request('noisy'), Overloaded)
  await request('quiet')
  await end()
})

test('without shedLoad the same session waits', async (t) => {
  const db = server.open(t, { max: 1 })
  const end = await overloaded(t, db)
  const waiting = db.run(() => db.query('SELECT 1'), DEADLINE)
  await end()
  await waiting
})
