// Runs in a process of its own, since it raises the time limit.
// MODEL_RUNS sets the number of programs for each way of sending, and MODEL_SEED which ones.
import assert from 'node:assert/strict'
import { describe, test } from 'node:test'
import fc from 'fast-check'
import { freshDatabase, modesToTry } from '../support/database.js'
import { everyCall, print } from './history.js'
import { judge } from './model.js'
import { CONTENDED_POOLS, needsRoom, programs } from './programs.js'
import { nameOf, Run } from './run.js'
import { SCHEMA } from './sql.js'

const RUNS = integer('MODEL_RUNS', 150, 1)
const SEED = integer('MODEL_SEED', 1, 0)
/** Each round is a test of its own, with a seed of its own, so a long run stays within the time limit. */
const RUNS_PER_ROUND = 250
const SHRINK_MILLIS = 20_000
/** A lock cycle through the cap or the pool lasts until a wait times out. */
const IMPATIENT_MILLIS = 50

/** A round of the usual length that never meets one of these has stopped proving anything about it. */
const MUST_OCCUR = [
  'ok',
  'throw',
  'abort of',
  'aborted by',
  'closed',
  'error of',
  'in failed',
  'rolled back',
  'retried',
  'conflict of',
  'cannot nest',
]

function integer(name: string, fallback: number, least: number): number {
  const value = Number(process.env[name] || fallback)
  if (Number.isSafeInteger(value) && value >= least) return value
  throw new TypeError(`${name} must be a whole number of at least ${least}, not "${process.env[name]}"`)
}

// A round is a long test, and the more so on a busy machine.
process.env.TEST_TIMEOUT_MILLIS ||= '300000'

const server = await freshDatabase()
await server.admin(SCHEMA)

for (const send of modesToTry()) {
  describe(`sent by ${send}`, () => {
    for (let round = 0; round * RUNS_PER_ROUND < RUNS; round++) {
      const numRuns = Math.min(RUNS_PER_ROUND, RUNS - round * RUNS_PER_ROUND)
      const seed = SEED + round

      test(`${numRuns} random programs do what the model allows (seed ${seed})`, async (t) => {
        let run: Run
        const onError = (error: unknown) => void run.history.reported.push(nameOf(error))
        const scarce = server.open(t, { send, max: 2 }, { onError })
        const roomy = server.open(t, { send, max: 20 }, { onError })
        const impatient = new Map(
          CONTENDED_POOLS.map((max) => [
            max,
            server.open(t, { send, max }, { onError, acquireTimeoutMillis: IMPATIENT_MILLIS }),
          ]),
        )
        let sharedReads = 0
        const outcomes = new Set<string>()
        let firstFailure = Infinity

        const property = fc.asyncProperty(programs, async (program) => {
          // Ends the shrinking, which is slow when programs hang.
          if (performance.now() > firstFailure + SHRINK_MILLIS) return
          run = new Run(impatient.get(program.contendedPool!) ?? (needsRoom(program) ? roomy : scarce))
          try {
            await run.finish(program)
            const rows = await server.admin('DELETE FROM marks RETURNING id')
            judge(
              run.history,
              rows.map(({ id }) => id),
            )
          } catch (cause: any) {
            firstFailure = Math.min(firstFailure, performance.now())
            const values =
              cause.operator === 'deepStrictEqual' && JSON.stringify([cause.actual, cause.expected])
            const complaint = values ? `${cause.message} (actual, expected): ${values}` : cause.message
            throw new Error(`${complaint}\n${print(run.history.sessions)}`, { cause })
          }
          for (const { outcome } of everyCall(run.history.sessions)) outcomes.add(outcome!)
          sharedReads += run.history.sharedReads
        })
        // Each way of sending gets other programs, and the same ones whichever others are run.
        const offset = [...send].reduce((sum, letter) => sum * 7 + letter.charCodeAt(0), 0)
        await fc.assert(property, {
          numRuns,
          seed: seed + offset,
          unbiased: true,
          includeErrorInReport: true,
        })

        const missing = MUST_OCCUR.filter((start) => ![...outcomes].some((name) => name.startsWith(start)))
        if (numRuns >= 150) assert.deepEqual(missing, [])
        if (numRuns >= 150)
          assert.equal(sharedReads > 0, send === 'share', `${sharedReads} reads were shared`)
      })
    }
  })
}
