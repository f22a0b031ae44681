// Runs in a process of its own, since it is long.
import assert from 'node:assert/strict'
import { describe, test, type TestContext } from 'node:test'
import { freshDatabase, modesToTry, SEND_MODES } from '../support/database.js'
import { gate } from './gate.js'
import { type Scenario, SCENARIOS, SCHEMA } from './scenarios.js'
import { type Rig, startRig, type Trial, trial } from './trial.js'
import {
  assertCommitted,
  assertNothingRepeatedOrLeft,
  assertRolledBack,
  assertSound,
  assertStored,
  commits,
  isInDoubt,
} from './verdicts.js'

interface Loss {
  /** A stall is for good. After a `delay` the link delivers what it held back, as soon as the caller has aborted. */
  kind: 'cut' | 'stall' | 'stall and abort' | 'delay and abort'
  when: 'before' | 'after'
  flight: number
}

const GAVE_UP = new Error('gave up waiting')

const server = await freshDatabase()
await server.admin(SCHEMA)

/** Stalls wait out timers of several seconds, so this many trials of each way of sending run at once. */
const RIGS = 16
/** Few start at once, as a crowded event loop would look like a stall. */
const start = gate(3)

async function lose(rig: Rig, scenario: Scenario, { kind, when, flight }: Loss) {
  const started = await start()
  return trial(rig, scenario, {
    fault: { action: kind === 'cut' ? 'cut' : 'stall', when, flight },
    onFault(caller) {
      started()
      if (kind.endsWith('abort')) caller.abort(GAVE_UP)
      if (kind === 'delay and abort') rig.proxy.resume()
    },
  }).finally(started)
}

function assertTrue(result: Trial, scenario: Scenario, { kind, when }: Loss, last: boolean) {
  const { outcome, rows, hit } = result
  assert.ok(hit, 'the fault was met')
  assertNothingRepeatedOrLeft(result)

  // An abort waits for the answer to COMMIT.
  if (!scenario.lone && commits(hit) && kind === 'delay and abort') return assertCommitted(result, scenario)
  // A transaction never changes connection, so none can commit, whatever errors it swallows.
  assert.ok(outcome.status === 'rejected', 'the caller was rejected')

  if (scenario.lone) {
    if (kind !== 'cut') assert.equal(outcome.reason, GAVE_UP)
    const racesWithCancel = last && when === 'before' && kind === 'delay and abort'
    assertStored(result, scenario, racesWithCancel ? rows.length > 0 : last && when === 'after')
  } else if (commits(hit)) {
    assert.ok(isInDoubt(result), `rejected with ${outcome.reason}`)
    assert.deepEqual(result.hooks, [])
    assertStored(result, scenario, when === 'after')
  } else {
    assertRolledBack(result, scenario)
    const own = last && scenario.throws
    if (kind.endsWith('abort')) assert.ok([GAVE_UP, own].includes(outcome.reason), String(outcome.reason))
    else if (own) assert.equal(outcome.reason, own)
  }
}

function* lossesOf(statements: string[], flight: number): Generator<Loss> {
  yield { kind: 'delay and abort', when: 'before', flight }
  for (const when of ['before', 'after'] as const) {
    yield { kind: 'cut', when, flight }
    yield { kind: 'stall and abort', when, flight }
    // A statement may take any time, but a rollback has a time limit of its own.
    if (statements[0]!.startsWith('ROLLBACK')) yield { kind: 'stall', when, flight }
  }
}

describe(
  'whichever flight is lost, the outcome is true and the slot comes back',
  { concurrency: true },
  () => {
    for (const send of modesToTry(SEND_MODES)) {
      test(`sent by ${send}`, { concurrency: true }, async (t) => {
        // A rig serves one trial after another, since a new connection costs more than the rest of a trial.
        const enter = gate(RIGS)
        const free: Rig[] = []
        async function onRig(use: (rig: Rig) => Promise<Trial>) {
          const leave = await enter()
          try {
            const rig = free.pop() ?? (await startRig(t, server, send))
            const result = await use(rig)
            free.push(rig)
            return result
          } finally {
            leave()
          }
        }

        async function loseEachFlight(scenario: Scenario, t: TestContext) {
          const sound = await onRig((rig) => trial(rig, scenario))
          assertSound(sound, scenario)

          const { flights } = sound
          const losses = flights.flatMap((statements, index) => [...lossesOf(statements, index + 1)])
          const failures: string[] = []
          await Promise.all(
            losses.map(async (loss) => {
              const { kind, when, flight } = loss
              try {
                assertTrue(
                  await onRig((rig) => lose(rig, scenario, loss)),
                  scenario,
                  loss,
                  flight === flights.length,
                )
              } catch (error) {
                failures.push(
                  `${kind} ${when} flight ${flight} (${flights[flight - 1]!.join('; ')}): ${error}`,
                )
              }
            }),
          )
          assert.ok(failures.length === 0, failures.join('\n'))
          t.diagnostic(`${losses.length} faults over ${flights.length} flights`)
        }

        await Promise.all(
          SCENARIOS.map((scenario) => t.test(scenario.name, (t) => loseEachFlight(scenario, t))),
        )
      })
    }
  },
)
