// Runs in a process of its own, since it is long.
// TEST_FAULTS=all leaves no trial out.
import assert from 'node:assert/strict'
import { describe, test } from 'node:test'
import { freshDatabase, modesToTry, SEND_MODES, type SendMode } from '../support/database.js'
import { CURSOR_SCENARIO, type Scenario, SCENARIOS, SCHEMA } from './scenarios.js'
import { type Mishap, startRig, type Trial, trial, withRig } from './trial.js'
import {
  assertCommitted,
  assertNothingRepeatedOrLeft,
  assertRolledBack,
  assertSound,
  assertStored,
  commits,
  isInDoubt,
  isWrite,
} from './verdicts.js'

const server = await freshDatabase()
await server.admin(SCHEMA)

/** In the other modes the library is given a statement's error or its result, and never both. */
const SEES_EACH_MESSAGE: SendMode[] = ['batch', 'prepare', 'share']
/** No scenario has nearly so many points. */
const MOST_POINTS = 500

const { TEST_FAULTS } = process.env
if (TEST_FAULTS && TEST_FAULTS !== 'all')
  throw new TypeError(`TEST_FAULTS must be "all" or unset, not "${TEST_FAULTS}"`)

function assertTrue(result: Trial, scenario: Scenario, send: SendMode, fatal: boolean) {
  const { outcome, rows, hit, completed } = result
  assertNothingRepeatedOrLeft(result, !fatal)
  const toldOfCommit = completed.includes('COMMIT') && SEES_EACH_MESSAGE.includes(send)
  if (outcome.status === 'fulfilled' || toldOfCommit) return assertCommitted(result, scenario)

  // A lone statement that has lost its link may have committed, whatever its error.
  if (isInDoubt(result) || (scenario.lone && fatal)) {
    // These clients do not tell of a link that broke while idle, so COMMIT may be written into it.
    const blind = fatal && (send === 'custom' || send === 'native')
    assert.ok(
      scenario.lone || blind || commits(result.flights.at(-1)!) || commits(hit!),
      'COMMIT had been sent',
    )
    assert.deepEqual(result.hooks, [])
    return assertStored(result, scenario, rows.length > 0)
  }
  assertRolledBack(result, scenario)
}

/** Collects what is wrong with each of many trials, so that one run shows it all. */
function failureList() {
  const failures: string[] = []
  return {
    check(label: string, assertion: () => void) {
      try {
        assertion()
      } catch (error) {
        failures.push(`${label}: ${error}`)
      }
    },
    assertEmpty: () => assert.ok(failures.length === 0, failures.join('\n')),
  }
}

describe('whichever message an error follows, the outcome is true', { concurrency: 2 }, () => {
  for (const send of modesToTry(SEND_MODES)) {
    for (const scenario of [...SCENARIOS, CURSOR_SCENARIO]) {
      test(`${scenario.name}, sent by ${send}`, async (t) => {
        const rig = await startRig(t, server, send)
        const failures = failureList()

        async function atEachPoint(action: 'error' | 'fatal error', run: (mishap: Mishap) => Promise<Trial>) {
          for (let point = 0; point < MOST_POINTS; point++) {
            const result = await run({ fault: { action, point } }).catch((cause) => {
              throw new Error(`${action} at point ${point}: ${cause}`, { cause })
            })
            if (!result.hit) {
              assertSound(result, scenario)
              assert.ok(point > 1, 'errors were injected')
              return t.diagnostic(`${action} at ${point} points`)
            }
            const label = `${action} at point ${point}, after [${result.completed}] of (${result.hit.join('; ')})`
            failures.check(label, () => assertTrue(result, scenario, send, action === 'fatal error'))
          }
          assert.fail('the scenario has no end')
        }

        await atEachPoint('error', (mishap) => trial(rig, scenario, mishap))
        // Each of the trials below costs a new connection, which is several times the cost of one above.
        if (scenario.long && send !== 'batch' && !TEST_FAULTS) return failures.assertEmpty()
        await atEachPoint('fatal error', (mishap) => trial(rig, scenario, mishap))
        // A connection that has nothing prepared yet is sent other messages.
        if (send === 'prepare') {
          await atEachPoint('error', (mishap) =>
            withRig(server, send, async (fresh) => {
              const result = await trial(fresh, scenario, mishap)
              assertSound(await trial(fresh, scenario), scenario)
              return result
            }),
          )
        }
        failures.assertEmpty()
      })
    }
  }
})

describe('whichever flight somebody else cancels, the outcome is true', { concurrency: 2 }, () => {
  for (const send of modesToTry(SEND_MODES)) {
    for (const scenario of [...SCENARIOS, CURSOR_SCENARIO]) {
      test(`${scenario.name}, sent by ${send}`, async (t) => {
        const rig = await startRig(t, server, send)
        const failures = failureList()
        const { flights } = await trial(rig, scenario)

        for (const [index, statements] of flights.entries()) {
          // A cancel is sure to meet a statement that hangs. With none, it races with the flight.
          const places = [undefined, ...statements.filter(isWrite).map((text) => /'(\w+)'/.exec(text)![1])]
          if (index === flights.length - 1 && !scenario.throws) places.push('COMMIT')
          for (const hangsAt of places) {
            const result = await trial(rig, scenario, {
              fault: { action: 'cancel', flight: index + 1 },
              hangsAt,
            })
            failures.check(`at ${hangsAt ?? 'any time'} in (${statements.join('; ')})`, () => {
              assert.ok(result.hit, 'the fault was met')
              assertTrue(result, scenario, send, false)
              const stored = result.rows.map(({ note }) => note)
              assert.ok(
                hangsAt === 'COMMIT' ? stored.length === 0 : !stored.includes(hangsAt),
                'it was cancelled',
              )
            })
          }
        }
        failures.assertEmpty()
      })
    }
  }
})
