import assert from 'node:assert/strict'
import { CommitOutcomeUnknown } from 'pg-ambient'
import type { Scenario } from './scenarios.js'
import type { Trial } from './trial.js'

export const CLEAN_CONNECTION = { tenant: '', hasCursor: false, locks: 0 }

export const commits = (flight: string[]) => flight.includes('COMMIT')
export const isWrite = (text: string) => text.startsWith('INSERT')

export function isInDoubt({ outcome }: Trial): boolean {
  return outcome.status === 'rejected' && outcome.reason instanceof CommitOutcomeUnknown
}

export function assertStored({ rows, outcome }: Trial, { notes, settings }: Scenario, stored: boolean) {
  const undone: string[] = (outcome as any).value?.without ?? []
  const expected = notes
    .filter((note) => stored && !undone.includes(note))
    .toSorted()
    .map((note) => ({ note, tenant: settings?.['app.tenant'] ?? '' }))
  const told = outcome.status === 'rejected' ? `rejected with ${outcome.reason}` : 'fulfilled'
  assert.deepEqual(rows, expected, `${told}, and stored ${JSON.stringify(rows)}`)
}

export function assertCommitted(result: Trial, scenario: Scenario) {
  assert.equal(result.outcome.status, 'fulfilled', String((result.outcome as any).reason))
  assert.equal(scenario.throws, undefined)
  assertStored(result, scenario, true)
  assert.deepEqual(result.hooks, scenario.hooks)
}

export function assertRolledBack(result: Trial, scenario: Scenario) {
  assert.ok(!isInDoubt(result), 'the outcome is known')
  assertStored(result, scenario, false)
  assert.deepEqual(
    result.hooks,
    result.registered.map((name) => `${name} rolled back`),
  )
}

/** What a scenario does when nothing goes wrong. */
export function assertSound(result: Trial, scenario: Scenario) {
  assertNothingRepeatedOrLeft(result)
  if (!scenario.throws) return assertCommitted(result, scenario)
  assert.deepEqual(result.outcome, { status: 'rejected', reason: scenario.throws })
  assertRolledBack(result, scenario)
}

/** With `skipped`, the server may have skipped a statement after an error, which is then sent again. */
export function assertNothingRepeatedOrLeft({ flights, registered, next }: Trial, skipped = false) {
  const writes = flights.flat().filter(isWrite)
  if (!skipped) assert.deepEqual(writes, [...new Set(writes)], 'no statement was sent twice')
  assert.deepEqual(registered, [...new Set(registered)], 'no function ran twice')
  assert.deepEqual(next, CLEAN_CONNECTION, 'the next request inherits nothing')
}
