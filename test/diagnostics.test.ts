import assert from 'node:assert/strict'
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { describe, test } from 'node:test'
import { cleanup } from './support/cleanup.js'
import { freshDatabase } from './support/database.js'
import { startProxy } from './support/proxy.js'
import { deferred, until } from './support/wait.js'

const server = await freshDatabase()
const KINDS = ['session', 'transaction', 'atomic', 'statement', 'wait', 'connection']
const boom = new Error('boom')

/** Records the events. `tree` waits until each has ended, exactly once, and draws them under their parents. */
function record(t) {
  const kinds = new Map<any, string>()
  const ended: any[] = []
  for (const kind of KINDS) {
    for (const [moment, listener] of Object.entries({
      start: (event) => void kinds.set(event, kind),
      end: (event) => void ended.push(event),
    })) {
      subscribe(`pg-ambient:${kind}:${moment}`, listener)
      cleanup(t, () => unsubscribe(`pg-ambient:${kind}:${moment}`, listener))
    }
  }
  const label = (event) =>
    [
      kinds.get(event),
      event.name || event.text,
      event.outcome,
      event.error && `!${event.error.code ?? event.error.message}`,
    ]
      .filter(Boolean)
      .join(' ')
  const draw = (parent, indent) =>
    [...kinds.keys()]
      .filter((event) => event.parent === parent)
      .flatMap((event) => [indent + label(event), ...draw(event, `${indent}  `)])
  return {
    of: (kind) => [...kinds.keys()].filter((event) => kinds.get(event) === kind),
    endOrder: () => ended.map((event) => kinds.get(event)),
    async tree() {
      await until(() => [...kinds.keys()].every((event) => ended.includes(event)))
      assert.equal(ended.length, kinds.size)
      assert.equal(new Set(ended.map(({ id }) => id)).size, kinds.size)
      return draw(undefined, '')
    },
  }
}

const sleepers = (count) =>
  until(async () => {
    const text = `SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()`
    return (await server.admin(text)).length === count
  })

describe('events', () => {
  test('of a lone statement nest, end from the inside out, and carry no value', async (t) => {
    const events = record(t)
    const db = server.open(t)
    await db.run(() => db.query('SELECT $1::text', ['hidden']), { name: 'job' })
    assert.deepEqual(await events.tree(), [
      'session job',
      '  statement SELECT $1::text',
      '    wait',
      '    connection',
    ])
    assert.deepEqual(events.endOrder(), ['wait', 'connection', 'statement', 'session'])
    const [statement] = events.of('statement')
    assert.deepEqual([statement.session, statement.rowCount], ['job', 1])
    assert.equal(typeof events.of('connection')[0].connection, 'number')
    assert.doesNotMatch(JSON.stringify(KINDS.map(events.of)), /hidden/)
  })

  test('follow atomics, joined transactions, detached work and hooks', async (t) => {
    const events = record(t)
    const db = server.open(t)
    const inner = () => db.query('SELECT 1 / 0')
    const middle = () => db.runAtomic(inner).catch(() => db.runTransaction(() => db.query('SELECT 2')))
    const outer = async () => {
      await db.query('SELECT 1')
      await db.runAtomic(middle)
      await db.detach(() => db.query('SELECT 3'))
      db.afterCommit(() => db.query('SELECT 4'))
    }
    await db.run(db.transaction(outer), { name: 'job' })
    assert.deepEqual(await events.tree(), [
      'session job',
      '  transaction outer committed',
      '    statement SELECT 1',
      '    wait',
      '    connection',
      '    atomic middle committed',
      '      atomic inner rolled back !22012',
      '        statement SELECT 1 / 0 !22012',
      '      statement SELECT 2',
      ...['  statement SELECT 3', '    wait', '    connection'],
      ...['  statement SELECT 4', '    wait', '    connection'],
    ])
  })

  test('tell each attempt of a retried transaction', async (t) => {
    const events = record(t)
    const db = server.open(t)
    let attempts = 0
    const work = () => ++attempts === 1 && Promise.reject(Object.assign(new Error(), { code: '40001' }))
    await db.run(db.transaction(work, { retry: 1 }), { name: 'job' })
    assert.deepEqual(await events.tree(), [
      'session job',
      '  transaction work rolled back !40001',
      '  transaction work committed',
    ])
  })

  test('cover the statements of a pool client', async (t) => {
    const events = record(t)
    const db = server.open(t)
    const borrowing = async () => {
      const client = await db.pool.connect()
      for (const text of ['BEGIN', 'SELECT 1', 'COMMIT']) await client.query(text)
      client.release()
    }
    await db.run(() => borrowing().then(db.transaction(borrowing)), { name: 'job' })
    assert.deepEqual(await events.tree(), [
      'session job',
      ...['  wait', '  connection', '  statement BEGIN', '  statement SELECT 1', '  statement COMMIT'],
      '  transaction borrowing committed',
      '    statement BEGIN',
      ...['    atomic committed', '      statement SELECT 1', '      statement COMMIT'],
      ...['    wait', '    connection'],
    ])
  })

  test('all end when a session is aborted, whether running, queued or waiting', async (t) => {
    const events = record(t)
    const db = server.open(t, { max: 1, send: 'batch' })
    const controller = new AbortController()
    const running = () => db.query('SELECT pg_sleep(600)')
    const outer = () => Promise.all([db.runAtomic(running), db.query('SELECT 1'), db.runAtomic(() => {})])
    const aborted = db.run(() => Promise.all([db.runTransaction(outer), db.query('SELECT 2')]), {
      name: 'job',
      signal: controller.signal,
    })
    await sleepers(1)
    controller.abort(boom)
    await assert.rejects(aborted)
    assert.deepEqual(await events.tree(), [
      'session job !boom',
      '  transaction outer rolled back !boom',
      '    atomic running rolled back !boom',
      '      statement SELECT pg_sleep(600) !boom',
      ...['    wait', '    statement SELECT 1 !boom', '    connection'],
      '  statement SELECT 2 !boom',
      '    wait',
    ])
    assert.equal(events.endOrder().at(-1), 'session')
  })

  test('tell of a failure to connect, and of overload', async (t) => {
    const events = record(t)
    const db = server.open(
      t,
      { send: 'batch', max: 1, database: `${server.name}_missing` },
      { maxWaiting: 1 },
    )
    await db.run(() => Promise.allSettled([1, 2, 3].map((n) => db.query(`SELECT ${n}`))), { name: 'job' })
    assert.deepEqual(await events.tree(), [
      'session job',
      ...['  statement SELECT 1 !3D000', '    wait !3D000', '  statement SELECT 2 !3D000', '    wait !3D000'],
      ...['  statement SELECT 3 !OVERLOADED', '    wait !OVERLOADED'],
    ])
  })

  test('tell of a COMMIT whose answer was lost', async (t) => {
    const events = record(t)
    const proxy = await startProxy(t, server.config)
    const db = server.open(t, { ...proxy.config, send: 'batch' }, { onError() {} })
    proxy.fault({ action: 'cut', when: 'after', sql: 'COMMIT' })
    const work = () => db.query('SELECT 1')
    await assert.rejects(db.run(db.transaction(work)))
    assert.equal((await events.tree())[1], '  transaction work unknown !COMMIT_OUTCOME_UNKNOWN')
    assert.ok(events.of('connection')[0].error instanceof Error)
  })

  test('end a session after the work that it left pending, and only once', async (t) => {
    const events = record(t)
    const db = server.open(t)
    let pending, later
    await db.run(() => {
      pending = db.query('SELECT 1')
      later = db.session!.bind(() => db.query('SELECT 2'))
    })
    await pending
    await events.tree()
    assert.equal(events.endOrder().at(-1), 'session')
    await later()
    await events.tree()
    assert.equal(events.of('statement')[1].parent, events.of('session')[0])
  })

  test('are not made for work that began before anybody listened', async (t) => {
    const db = server.open(t)
    const events = await db.run(db.transaction(() => db.query('SELECT 1').then(() => record(t))))
    assert.deepEqual([await events.tree(), events.endOrder()], [[], []])
  })
})

describe("a session's stats", () => {
  test('start at nothing, and are a snapshot', async (t) => {
    const db = server.open(t)
    await db.run(async () => {
      const before = db.session!.stats
      await db.query('SELECT 1')
      assert.deepEqual(before, { statements: 0, waitMillis: 0, databaseMillis: 0, peakConnections: 0 })
    })
  })

  test("count the caller's statements by every route, and the peak under the cap", async (t) => {
    const db = server.open(t)
    const work = async () => {
      await db.runTransaction(() => db.runAtomic(() => db.query('SELECT 1')))
      await assert.rejects(db.query('SELECT 1 / 0'))
      await db.pool.query('SELECT 1')
      await db.run(() => db.query('SELECT 1'))
      const both = await Promise.all([db.getConnection(), db.getConnection()])
      const queued = db.query('SELECT 1')
      await both[0].connection.query('SELECT 1')
      for (const { release } of both) release()
      await queued
      return db.session!.stats
    }
    const stats = await db.run(work, { maxConcurrency: 2, settings: { 'app.tenant': 'tenant-a' } })
    assert.deepEqual([stats.statements, stats.peakConnections], [5, 2])
  })

  test('count overlapping time once', async (t) => {
    const db = server.open(t)
    const start = performance.now()
    const stats = await db.run(async () => {
      await Promise.all([1, 2, 3, 4].map(() => db.query('SELECT pg_sleep(0.2)')))
      return db.session!.stats
    })
    assert.ok(stats.databaseMillis >= 195 && stats.databaseMillis <= performance.now() - start)
  })

  test('tell waiting from working, while the wait goes on', async (t) => {
    const db = server.open(t, { max: 1 })
    const { release } = await db.run(() => db.getConnection())
    const asked = deferred<any>()
    const waiting = db.run(() => {
      asked.resolve(db.session)
      return db.query('SELECT 1')
    })
    const session = await asked.promise
    await until(() => session.stats.waitMillis > 20)
    assert.equal(session.stats.databaseMillis, 0)
    release()
    await waiting
    assert.ok(session.stats.databaseMillis > 0)
    assert.deepEqual(session.stats, session.stats)
  })
})
