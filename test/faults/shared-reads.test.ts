import assert from 'node:assert/strict'
import { test } from 'node:test'
import { real } from '../../src/real-timers.js'
import { freshDatabase } from '../support/database.js'
import type { FaultOptions } from '../support/proxy.js'
import { until } from '../support/wait.js'
import { SCHEMA } from './scenarios.js'
import { nextRequest, outcomeOf, type Rig, startRig } from './trial.js'
import { CLEAN_CONNECTION } from './verdicts.js'

const server = await freshDatabase()
await server.admin(SCHEMA)

// Whether reads are shared depends on how quick they are. So that a busy machine changes nothing, the library's
// clock stands still here, and its timers of a few milliseconds take seconds.
const { startTimer } = real
real.now = () => 1
real.startTimer = (fn, millis) => startTimer(fn, millis < 100 ? 3000 : millis)

const TENANTS = ['tenant-a', '', 'tenant-c']
const GAVE_UP = new Error('gave up waiting')
const MOST_POINTS = 200

/** Each reader has a text of its own, so that the proxy can tell them apart. */
const textOf = (reader: number) =>
  `SELECT $1::int AS n, current_setting('app.tenant', true) AS tenant, ${reader} AS reader`
const readsIn = (statements: string[]) => statements.filter((text) => text.endsWith('AS reader'))

/** Has every reader wait for the pool's one connection, and aims a fault at the write that they then share. */
async function readTogether(rig: Rig, options: FaultOptions, onFault?: (callers: AbortController[]) => void) {
  const { db, proxy } = rig
  const read = (reader: number, signal?: AbortSignal) => {
    const settings = TENANTS[reader] ? { 'app.tenant': TENANTS[reader] } : undefined
    return db.run(() => db.one(textOf(reader), [10 * reader]), { settings, signal })
  }
  // A text is shared only once it has run, and the library has looked up the functions that it names.
  return until(
    async () => {
      for (const reader of TENANTS.keys()) await read(reader)
      const callers = TENANTS.map(() => new AbortController())
      const { release } = await db.run(db.getConnection)
      const reading = callers.map(({ signal }, reader) => outcomeOf(read(reader, signal)))
      proxy.reset()
      const fault = proxy.fault({ ...options, sql: 'BEGIN READ ONLY' })
      void fault.fired.then(() => onFault?.(callers))
      release()
      const outcomes = await Promise.all(reading)
      await until(() => db.stats().inUse === 0, { message: 'the slot is back' })
      fault.disarm()
      const flights = [...proxy.flights]
      const hit = fault.hit ? await fault.fired : undefined

      for (const [reader, outcome] of outcomes.entries()) {
        if (outcome.status === 'rejected') continue
        const row = { ...outcome.value, tenant: outcome.value.tenant ?? '' }
        assert.deepEqual(row, { n: 10 * reader, tenant: TENANTS[reader], reader })
      }
      assert.deepEqual(await nextRequest(rig, options.action === 'fatal error'), CLEAN_CONNECTION)
      const errors = outcomes.map((outcome) => (outcome.status === 'rejected' ? outcome.reason : undefined))
      const allShared = [...flights, hit ?? []].some((flight) => readsIn(flight).length === TENANTS.length)
      return allShared ? { errors, flights, hit } : undefined
    },
    { message: 'the reads share a write' },
  )
}

async function atEachPoint(rig: Rig, action: FaultOptions['action'], check: (result) => void) {
  for (let point = 0; point < MOST_POINTS; point++) {
    const result = await readTogether(rig, { action, point })
    if (!result.hit) return assert.ok(point > 3 * TENANTS.length, 'errors were injected')
    check(result)
  }
  assert.fail('the reads have no end')
}

function assertAtMostOneCancelled({ errors }) {
  const codes = errors.filter(Boolean).map(({ code }) => code)
  assert.deepEqual(codes, codes.length > 0 ? ['57014'] : [])
}

function assertNoneSentAgain({ flights, hit }) {
  if (readsIn(hit).length < TENANTS.length) return
  assert.ok(
    readsIn(flights.flat()).length <= TENANTS.length,
    'no read was sent again after the link was lost',
  )
}

test('whichever message an error follows, it fails one shared read at the most', async (t) => {
  await atEachPoint(await startRig(t, server, 'share'), 'error', assertAtMostOneCancelled)
})

test('whichever message a fatal error follows, each shared read gets its own row or an error', async (t) => {
  await atEachPoint(await startRig(t, server, 'share'), 'fatal error', assertNoneSentAgain)
})

test("somebody else's cancel fails one shared read at the most", async (t) => {
  const rig = await startRig(t, server, 'share')
  for (let round = 0; round < 5; round++)
    assertAtMostOneCancelled(await readTogether(rig, { action: 'cancel' }))
})

for (const when of ['before', 'after'] as const) {
  test(`a link that is cut ${when} the server acts fails every shared read`, async (t) => {
    const result = await readTogether(await startRig(t, server, 'share'), { action: 'cut', when })
    assert.ok(result.errors.every(Boolean))
    assertNoneSentAgain(result)
  })

  test(`an abort ${when} the server acts reaches its own shared read alone`, async (t) => {
    const rig = await startRig(t, server, 'share')
    for (const leaver of TENANTS.keys()) {
      const { errors } = await readTogether(rig, { action: 'stall', when }, (callers) => {
        callers[leaver].abort(GAVE_UP)
        rig.proxy.resume()
      })
      assert.deepEqual(
        errors,
        TENANTS.map((_, reader) => (reader === leaver ? GAVE_UP : undefined)),
      )
    }
  })
}

test('a link that falls silent under shared reads is given up, and each of them is rejected', async (t) => {
  const { errors } = await readTogether(await startRig(t, server, 'share'), { action: 'stall' })
  assert.ok(errors.every(Boolean))
})
