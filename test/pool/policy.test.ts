import assert from 'node:assert/strict'
import { test } from 'node:test'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import fc from 'fast-check'
import { Contender } from '../../src/pool/fair-queue.js'
import { Policy } from '../../src/pool/policy.js'
import { ConnectionRequest } from '../../src/pool/request.js'

setFlagsFromString('--expose-gc')
const gc = runInNewContext('gc')

class Request extends ConnectionRequest {
  declare onGrant: () => void
  error: any
  describe() {
    return ''
  }
  granted() {
    this.onGrant()
  }
  refused(error) {
    this.error = error
  }
}

/** A pool of `max` slots around the policy, on a clock of whole steps. */
class Simulation {
  policy: Policy
  held = new Set<Request>()
  time = 0
  events: [number, () => void][] = []
  max: number

  constructor(max: number, options = {}) {
    this.max = max
    this.policy = new Policy(max, { maxWaiting: Infinity, maxPerGroup: 0, ...options })
  }

  ask(group?: string, onGrant: (request: Request) => void = () => {}, session = new Contender()) {
    const request = new Request(session, group)
    request.onGrant = () => onGrant(request)
    const refuse = (refused, error) => refused.refused(error)
    if (this.policy.arrive(request, this.policy.capOf(group), this.held.size < this.max, false, refuse))
      this.grant(request)
    return request
  }

  grant(request: Request) {
    this.held.add(request)
    request.granted()
  }

  release(request: Request) {
    this.held.delete(request)
    this.policy.release(request)
    for (let next; this.held.size < this.max && (next = this.policy.next());) this.grant(next)
  }

  /** Runs a statement of so many steps on the request's connection. */
  run(request: Request, steps: number, then: () => void) {
    request.changeRunning(1)
    this.events.push([this.time + steps, () => (request.changeRunning(-1), then())])
  }

  step() {
    const due = this.events.filter(([at]) => at <= this.time + 1)
    this.events = this.events.filter(([at]) => at > this.time + 1)
    this.time++
    for (const [, event] of due) event()
  }
}

const SEEDED = { seed: 13, numRuns: 150 }
const LONGEST = 5
const tenants = fc.array(
  fc.record({
    named: fc.boolean(),
    inFlight: fc.integer({ min: 1, max: 40 }),
    steps: fc.integer({ min: 1, max: LONGEST }),
    cap: fc.integer({ min: 0, max: 4 }),
  }),
  { minLength: 1, maxLength: 8 },
)

test('under any load caps hold, no slot idles while a request may have it, and no group starves', () => {
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 10 }), tenants, (max, all) => {
      const pool = new Simulation(max, { maxPerGroup: (name) => all[Number(name)].cap })
      const held = all.map(() => 0)
      const lastHeld = all.map(() => 0)
      all.forEach(({ named, inFlight, steps }, index) => {
        const session = new Contender()
        const again = () =>
          pool.ask(
            named ? String(index) : undefined,
            (request) => {
              held[index]++
              pool.run(request, steps, () => (held[index]--, again(), pool.release(request)))
            },
            named ? new Contender() : session,
          )
        for (let count = 0; count < inFlight; count++) again()
      })
      const most = all.map(({ named, cap, inFlight }) => Math.min((named && cap) || Infinity, inFlight))
      while (pool.time < 200) {
        pool.step()
        assert.equal(
          pool.held.size,
          Math.min(
            max,
            most.reduce((a, b) => a + b),
          ),
        )
        held.forEach((count, index) => {
          assert.ok(count <= most[index], 'the cap holds')
          if (count > 0) lastHeld[index] = pool.time
          assert.ok(
            pool.time - lastHeld[index] <= LONGEST * (all.length + 1),
            'it is served within one round',
          )
        })
      }
    }),
    SEEDED,
  )
})

test('sessions that need a second connection get it, however many newcomers their group has', () => {
  fc.assert(
    fc.property(
      fc.integer({ min: 3, max: 10 }),
      fc.integer({ min: 1, max: 4 }),
      fc.boolean(),
      (max, groups, capped) => {
        const pool = new Simulation(max, { maxPerGroup: capped ? max - 1 : 0 })
        const nested = Array(groups).fill(0)
        const plain = (group: string) =>
          pool.ask(group, (request) => pool.run(request, 2, () => (plain(group), pool.release(request))))
        // All slots but one may be held by sessions that wait for another.
        const twice = (group: number) => {
          const session = new Contender()
          const second = (outer: Request) => (inner: Request) =>
            pool.run(
              inner,
              1,
              () => (nested[group]++, pool.release(inner), pool.release(outer), twice(group)),
            )
          pool.ask(
            String(group),
            (outer) => pool.run(outer, 1, () => pool.ask(String(group), second(outer), session)),
            session,
          )
        }
        const nesting = Math.min(groups, max - 2)
        for (let group = 0; group < nesting; group++) twice(group)
        for (let count = 0; count < 12; count++) plain(String(count % groups))
        while (pool.time < 600) pool.step()
        assert.ok(
          nested.slice(0, nesting).every((count) => count >= 3),
          String(nested),
        )
      },
    ),
    SEEDED,
  )
})

test('at maxWaiting the longest backlog loses its newest waiter, or else the newcomer is refused', () => {
  const pool = new Simulation(1, { maxWaiting: 4 })
  pool.ask('holder')
  const busy = [1, 2, 3, 4, 5].map(() => pool.ask('busy'))
  const refused = (requests: Request[]) => requests.map(({ error }) => error?.name === 'Overloaded')
  assert.deepEqual(refused(busy), [false, false, false, false, true])
  const quiet = [pool.ask('quiet'), pool.ask('quiet'), pool.ask('quiet')]
  assert.deepEqual(refused(busy), [false, false, true, true, true])
  assert.deepEqual(refused(quiet), [false, false, true])
  assert.equal(pool.ask(undefined).error, undefined)
  assert.equal(pool.policy.waiting, 4)
})

test('a session is judged by the waiting sessions of its own group alone', () => {
  const pool = new Simulation(10)
  const { policy } = pool
  for (const group of [undefined, 'any'])
    for (let count = 0; count < 20; count++) policy.noteSession(group, 100)
  policy.noteSession(undefined, 1e6)
  const greedy = new Contender()
  for (let count = 0; count < 500; count++) pool.ask(undefined, undefined, greedy)
  for (let count = 0; count < 500; count++) pool.ask('noisy')
  for (let count = 0; count < 3; count++) pool.ask('quiet')
  const misses = () => [undefined, 'noisy', 'quiet', 'new'].map((group) => policy.wouldMiss(group, 1000))
  assert.deepEqual(misses(), [false, true, false, false])
  // With 10 connections and 100 ms each, 70 waiters and the 10 that run fill 80% of a second.
  for (let count = 0; count < 69; count++) pool.ask()
  assert.deepEqual(misses(), [false, true, false, false])
  pool.ask()
  assert.deepEqual(misses(), [true, true, false, false])
})

test("another group's slow sessions do not get a short backlog refused", () => {
  const pool = new Simulation(10)
  for (let count = 0; count < 20; count++) pool.policy.noteSession('jobs', 60_000)
  for (let count = 0; count < 30; count++) pool.ask('web')
  assert.equal(pool.policy.wouldMiss('web', 5000), false)
})

test('a million groups leave the heap flat', () => {
  const { policy } = new Simulation(1)
  const session = new Contender()
  const heapAfter = (from: number, to: number) => {
    for (let index = from; index < to; index++) {
      const request = new Request(session, `tenant ${index}`)
      policy.arrive(request, Infinity, false, false, assert.fail as any)
      policy.noteSession(request.groupName, 1)
      policy.release(policy.next()!)
    }
    gc()
    return process.memoryUsage().heapUsed
  }
  const warm = heapAfter(0, 10_000)
  assert.ok(heapAfter(10_000, 1_000_000) - warm < 2 ** 20)
})
