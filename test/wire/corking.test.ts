// Runs in a process of its own, since corking goes by how busy the whole process has been.
import assert from 'node:assert/strict'
import type { Socket } from 'node:net'
import { Writable } from 'node:stream'
import { test } from 'node:test'
import { setImmediate } from 'node:timers/promises'
import { real } from '../../src/real-timers.js'
import { corkIfOthersAreBusy } from '../../src/wire/corking.js'
import { freshDatabase } from '../support/database.js'
import { numbersTable } from '../support/numbers.js'
import { until } from '../support/wait.js'

const server = await freshDatabase()
const { stored } = await numbersTable(server)

/** It only goes forward, from one test to the next too. */
const clock = { millis: performance.now(), idle: 0 }

function setUp(t) {
  clock.millis += 10_000
  t.mock.method(real, 'now', () => clock.millis)
  t.mock.method(real, 'idleMillis', () => clock.idle)
  const arrived: number[] = []
  function send(id: number) {
    const socket = new Writable({ write: (_chunk, _encoding, done) => (arrived.push(id), done()) })
    corkIfOthersAreBusy(socket as Socket, id)
    socket.write('x')
    return socket
  }
  return { arrived, send }
}

test('a connection that is busy alone sends at once, and so do two that are seldom busy', (t) => {
  const { arrived, send } = setUp(t)
  send(1)
  send(1)
  clock.millis += 5
  send(2)
  assert.deepEqual(arrived, [1, 1, 2])
})

test('connections that are busy together send at the end of the turn, unless they have closed', async (t) => {
  const { arrived, send } = setUp(t)
  send(1)
  send(2)
  send(3).destroy()
  send(4)
  assert.deepEqual(arrived, [1])
  await setImmediate()
  assert.deepEqual(arrived, [1, 2, 4])
})

test('while the event loop is mostly idle, all send at once', async (t) => {
  const { arrived, send } = setUp(t)
  clock.idle += 9000
  send(1)
  send(2)
  assert.deepEqual(arrived, [1, 2])
  clock.millis += 50
  clock.idle += 10
  send(3)
  send(4)
  assert.deepEqual(arrived, [1, 2, 3])
  await setImmediate()
})

test("the event loop's idle time grows while it waits", async () => {
  const before = real.idleMillis()
  await until(() => real.idleMillis() > before)
})

test('after a slow turn of the event loop, all send at once for a while', async (t) => {
  const { arrived, send } = setUp(t)
  send(1)
  send(2)
  clock.millis += 20
  await setImmediate()
  send(3)
  send(4)
  assert.deepEqual(arrived, [1, 2, 3, 4])
  clock.millis += 201
  send(5)
  send(6)
  assert.deepEqual(arrived, [1, 2, 3, 4, 5])
  await setImmediate()
})

test('a transaction that is aborted while its statement is held back stores nothing', async (t) => {
  const db = server.open(t, { max: 4, send: 'batch' })
  setUp(t)
  const insert = (n: number) => db.query('INSERT INTO numbers VALUES ($1)', [n])
  const waiting: (() => void)[] = []
  const work = (n: number) => {
    const controller = new AbortController()
    const body = async () => {
      await insert(n)
      await new Promise<void>((go) => waiting.push(go) === 4 && waiting.forEach((each) => each()))
      const second = insert(10 + n)
      if (n % 2 === 0) process.nextTick(() => controller.abort(new Error('left')))
      await second
    }
    return db.run(() => db.runTransaction(body, { signal: controller.signal }))
  }
  const outcomes = await Promise.allSettled([1, 2, 3, 4].map(work))
  assert.deepEqual(
    outcomes.map((outcome) => (outcome.status === 'rejected' ? outcome.reason.message : 'committed')),
    ['committed', 'left', 'committed', 'left'],
  )
  assert.deepEqual(await stored(), [1, 3, 11, 13])
})
