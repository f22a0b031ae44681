import assert from 'node:assert/strict'
import { describe, test } from 'node:test'
import { CommitOutcomeUnknown } from 'pg-ambient'
import { freshDatabase, SEND, SEND_MODES } from '../support/database.js'
import { type Scenario, SCENARIOS, SCHEMA } from './scenarios.js'
import { GAVE_UP, type Mishap, type Trial, trial } from './trial.js'

const server = await freshDatabase()
await server.admin(SCHEMA)

const commits = (flight: string[]) => flight.includes('COMMIT')
const isWrite = (text: string) => text.startsWith('INSERT')

function assertStored({ rows }: Trial, { notes, settings }: Scenario, stored: boolean) {
  const expected = notes.toSorted().map((note) => ({ note, tenant: settings?.['app.tenant'] ?? null }))
  assert.deepEqual(rows, stored ? expected : [])
}

function assertCommitted(result: Trial, scenario: Scenario) {
  assert.equal(scenario.throws, undefined)
  assertStored(result, scenario, true)
  assert.deepEqual(result.hooks, scenario.hooks)
}

function assertRolledBack(result: Trial, scenario: Scenario) {
  assert.ok(!(result.outcome.status === 'rejected' && result.outcome.reason instanceof CommitOutcomeUnknown))
  assertStored(result, scenario, false)
  assert.deepEqual(
    result.hooks,
    result.registered.map((name) => `${name} rolled back`),
  )
}

function assertTrue(result: Trial, scenario: Scenario, { kind, when }: Mishap, last: boolean) {
  const { outcome, rows, hit, flights, registered, next } = result
  assert.ok(hit, 'the fault was met')
  const writes = flights.flat().filter(isWrite)
  assert.deepEqual(writes, [...new Set(writes)], 'no statement was sent twice')
  assert.deepEqual(registered, [...new Set(registered)], 'no function ran twice')
  assert.deepEqual([next.tenant, next.locks], ['', 0], 'the next request inherits nothing')

  if (!scenario.lone && commits(hit) && kind === 'delay and abort') {
    assert.equal(outcome.status, 'fulfilled', 'an abort waits for the answer to COMMIT')
    return assertCommitted(result, scenario)
  }
  // A transaction never changes connection, so none can commit, whatever errors it swallows.
  assert.ok(outcome.status === 'rejected', 'the caller was rejected')

  if (scenario.lone) {
    if (kind !== 'cut') assert.equal(outcome.reason, GAVE_UP)
    const racesWithCancel = last && when === 'before' && kind === 'delay and abort'
    assertStored(result, scenario, racesWithCancel ? rows.length > 0 : last && when === 'after')
  } else if (commits(hit)) {
    assert.ok(outcome.reason instanceof CommitOutcomeUnknown, `rejected with ${outcome.reason}`)
    assert.deepEqual(result.hooks, [])
    assertStored(result, scenario, when === 'after')
  } else {
    assertRolledBack(result, scenario)
    const own = last && scenario.throws
    if (kind.endsWith('abort')) assert.ok([GAVE_UP, own].includes(outcome.reason), String(outcome.reason))
    else if (own) assert.equal(outcome.reason, own)
  }
}

function* mishapsOf(statements: string[], flight: number): Generator<Mishap> {
  yield { kind: 'delay and abort', when: 'before', flight }
  for (const when of ['before', 'after'] as const) {
    yield { kind: 'cut', when, flight }
    yield { kind: 'stall and abort', when, flight }
    // A statement may take any time, but a rollback has a time limit of its own.
    if (statements[0]!.startsWith('ROLLBACK')) yield { kind: 'stall', when, flight }
  }
}

describe('whichever flight is lost, the outcome is true and the slot comes back', { concurrency: 8 }, () => {
  for (const send of process.env.TEST_SEND ? [SEND] : SEND_MODES) {
    for (const scenario of SCENARIOS) {
      test(`${scenario.name}, sent by ${send}`, async (t) => {
        const sound = await trial(server, send, scenario)
        if (scenario.throws) {
          assert.deepEqual(sound.outcome, { status: 'rejected', reason: scenario.throws })
          assertRolledBack(sound, scenario)
        } else {
          assert.equal(sound.outcome.status, 'fulfilled')
          assertCommitted(sound, scenario)
        }

        const { flights } = sound
        const mishaps = flights.flatMap((statements, index) => [...mishapsOf(statements, index + 1)])
        const failures: string[] = []
        await Promise.all(
          mishaps.map(async (mishap) => {
            const { kind, when, flight } = mishap
            try {
              assertTrue(
                await trial(server, send, scenario, mishap),
                scenario,
                mishap,
                flight === flights.length,
              )
            } catch (error) {
              failures.push(`${kind} ${when} flight ${flight} (${flights[flight - 1]!.join('; ')}): ${error}`)
            }
          }),
        )
        assert.ok(failures.length === 0, failures.join('\n'))
        t.diagnostic(`${mishaps.length} faults over ${flights.length} flights`)
      })
    }
  }
})
