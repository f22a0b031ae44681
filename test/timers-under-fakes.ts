// Run by timers.test.ts. It prints each step that holds. A step that hangs lets the process exit early.
import assert from 'node:assert/strict'
import { AsyncLocalStorage } from 'node:async_hooks'
import { writeSync } from 'node:fs'
import { mock } from 'node:test'
import FakeTimers from '@sinonjs/fake-timers'

const HOUR = 3_600_000
const [fakes, loaded] = process.argv.slice(2)
const load = () => import('../src/timers.js')
const storage = new AsyncLocalStorage()

function fake() {
  if (fakes === 'sinon') {
    const clock = FakeTimers.install()
    return { tick: (millis) => clock.tick(millis), restore: () => clock.uninstall() }
  }
  mock.timers.enable()
  return { tick: (millis) => mock.timers.tick(millis), restore: () => mock.timers.reset() }
}

if (loaded === 'before') await load()
const clock = fake()
const timers = await load()
const never = () => assert.fail('This timer was not to fire')

/** Gives the context in which `schedule` calls back. */
const contextIn = (schedule) =>
  new Promise((done) => storage.run('mine', schedule, () => done(storage.getStore())))

async function assertReal(step) {
  const before = timers.now()
  timers.startTimer(never, 1).clear()
  timers.startDeadline(never, 1).clear()
  // Were one of these to keep the process alive, the test would time out.
  timers.startTimer(never, HOUR).unref()
  timers.startWatchdog(never, HOUR).unref()
  timers.startDeadline(never, 500 * HOUR).unref()
  for (const schedule of [timers.nextTick, timers.nextMicrotask, timers.nextTurn]) {
    assert.equal(await contextIn(schedule), 'mine')
  }
  for (const start of [timers.startTimer, timers.startDeadline, timers.startWatchdog]) {
    for (const millis of [0, 10]) assert.equal(await contextIn((fn) => start(fn, millis)), 'mine')
  }
  assert.ok(timers.now() - before >= 20 && timers.now() - before < HOUR)

  const order: string[] = []
  await new Promise<void>((done) => {
    timers.nextTurn(() => done(void order.push('turn')))
    timers.nextTick((name) => order.push(name), 'tick')
    void Promise.resolve().then(() => timers.nextMicrotask(() => order.push('microtask')))
  })
  assert.deepEqual(order, ['microtask', 'tick', 'turn'])
  writeSync(1, `${step}\n`)
}

await assertReal('real while faked')

const fired: unknown[] = []
const note = (name) => () => fired.push([name, storage.getStore()])
storage.run('mine', () => timers.startDeadline(note('by the fake clock'), HOUR))
timers.startDeadline(note('once'), 5)
clock.tick(HOUR - 1)
assert.deepEqual(fired, [['once', undefined]])
clock.tick(HOUR)
await new Promise<void>((done) => timers.startTimer(done, 20))
assert.deepEqual(fired.slice(1), [['by the fake clock', 'mine']])
writeSync(1, 'deadlines\n')

const outlivesTheFakes = contextIn((fn) => timers.startDeadline(fn, 10))
clock.restore()
assert.equal(await outlivesTheFakes, 'mine')
await assertReal('real afterwards')
