import type { Books } from './admin.js'
import type { Traffic, Verdict } from './clients.js'
import type { Ledger } from './ledger.js'
import type { Sample } from './probe.js'

/** Everything that a run has observed. */
export interface Facts {
  planned: number
  cap: number
  opening: Books
  closing: Books
  traffic: Traffic
  ledger: Ledger
  /** One after each round, with no request running. */
  samples: Sample[]
  kills: number
  cancels: number
  errorsAfterCommit: number
  restarts: { fast: number; immediate: number }
  cuts: { before: number; after: number }
  exit: number | string
}

export interface Check {
  name: string
  passed: boolean
  figures: string
}

/** Code is still being compiled in the first rounds. */
const WARM_UP_SHARE = 0.3
/** Room for the compiler's later work. Over 100,000 transfers it comes to 30 bytes each, and over a million to 3. */
const HEAP_ALLOWANCE_BYTES = 2 * 2 ** 20
/** How long the library waits for the answer to a rollback. A shorter stall would not test that wait. */
const PATIENCE_MILLIS = 3000
const POINTS_PER_CLAIM = 100

const count = (value: number): string => value.toLocaleString('en')
const megabytes = (bytes: number): string => (bytes / 2 ** 20).toFixed(1)
const sum = (values: number[]): number => values.reduce((total, value) => total + value, 0)
const check = (name: string, passed: boolean, figures: string): Check => ({ name, passed, figures })

export function judge(facts: Facts): Check[] {
  return [...judgeBooks(facts), ...judgeProcess(facts), ...judgeFaults(facts)]
}

function judgeBooks({ planned, opening, closing, traffic, ledger }: Facts): Check[] {
  const [before, after] = [opening, closing].map(({ accounts }) => sum(accounts.map(({ cents }) => cents)))

  const { told, stored, movements } = ledger
  const due = new Map(opening.accounts.map(({ id, cents }) => [id, cents + (movements.get(id) ?? 0)]))
  const offLedger = closing.accounts.filter(({ id, cents }) => cents !== due.get(id)).length
  const offClaims = closing.accounts.filter(
    ({ points, claims }) => points !== claims * POINTS_PER_CLAIM,
  ).length

  const storedOf = (verdict: Verdict): string => `${count(stored[verdict])} of ${count(told[verdict])} stored`
  const unanswered = traffic.endings['no answer'] ?? 0

  return [
    check('money is conserved', before === after, `${count(before!)} cents before, ${count(after!)} after`),
    check('balances follow from the stored transfers', offLedger === 0, `${offLedger} accounts differ`),
    check('failed atomics left no points', offClaims === 0, `${offClaims} accounts differ`),
    check(
      'every acknowledged transfer is stored',
      stored.acknowledged === told.acknowledged,
      storedOf('acknowledged'),
    ),
    check('no refused transfer is stored', stored.refused === 0, storedOf('refused')),
    check(
      'nothing else is stored but those left in doubt',
      stored.unsent === 0,
      `${storedOf('unknown')}, ${stored.unsent} never sent`,
    ),
    check(
      'the bank kept working',
      sum(Object.values(told)) === planned && told.acknowledged >= planned / 2 && unanswered === 0,
      `${count(told.acknowledged)} of ${count(planned)} acknowledged, ${unanswered} unanswered`,
    ),
  ]
}

function judgeProcess({ cap, samples, closing, exit }: Facts): Check[] {
  const last = samples.at(-1)!
  const { pool } = last
  const running = last.sessions - last.sessionsEnded
  const survivors = last.sessions - last.sessionsCollected
  const warm = samples.slice(Math.floor(samples.length * WARM_UP_SHARE)).map(({ heapBytes }) => heapBytes)
  const growth = last.heapBytes - warm[0]!

  return [
    check(
      'the cap was reached and never passed',
      last.mostHeld === cap,
      `at most ${last.mostHeld} of ${cap}`,
    ),
    check(
      'the pool ends idle',
      pool.inUse + pool.waiting + running + closing.busyBackends === 0,
      `${pool.inUse} in use, ${pool.waiting} waiting, ${running} sessions running, ${closing.busyBackends} backends busy`,
    ),
    check(
      'no finished session is kept in memory',
      survivors === 0 && last.sessions > 0,
      `${survivors} of ${count(last.sessions)} survive GC`,
    ),
    check(
      'the heap is flat',
      growth <= HEAP_ALLOWANCE_BYTES,
      `${megabytes(warm[0]!)} MiB once warm, ${megabytes(last.heapBytes)} at the end, ` +
        `${megabytes(HEAP_ALLOWANCE_BYTES)} of growth allowed`,
    ),
    check(
      'no answer was taken for silence',
      last.connectionsGivenUp === 0,
      `${last.connectionsGivenUp} connections given up`,
    ),
    check('SIGTERM ends it cleanly', exit === 0, `exit ${exit}`),
  ]
}

/** A run in which the faults missed proves nothing. Each is confirmed by whoever it was aimed at. */
function judgeFaults(facts: Facts): Check[] {
  const { kills, cancels, errorsAfterCommit, restarts, cuts, traffic, samples } = facts
  const { connectionsLost, clientsLeft, statementsCancelled, stalls, longestStallMillis } = samples.at(-1)!
  const { inDoubt, endings, downloadsAbandoned } = traffic
  const hangUps = endings['hung up'] ?? 0

  return [
    check(
      'busy backends were killed',
      kills > 0 && connectionsLost > 0,
      `${count(kills)} killed; ${count(connectionsLost)} held connections lost to all faults`,
    ),
    check(
      'statements were cancelled from outside',
      statementsCancelled > 0 && errorsAfterCommit > 0,
      `${count(cancels)} cancels sent; ${count(statementsCancelled)} failed a statement, ${count(errorsAfterCommit)} followed a commit`,
    ),
    check(
      'the event loop stalled',
      longestStallMillis > PATIENCE_MILLIS,
      `${count(stalls)} stalls of up to ${count(longestStallMillis)} ms`,
    ),
    check(
      'the server restarted and crashed',
      restarts.fast > 0 && restarts.immediate > 0,
      `${restarts.fast} restarts, ${restarts.immediate} crashes`,
    ),
    check(
      'links were cut at COMMIT',
      inDoubt.made > 0 && inDoubt.notMade > 0,
      `${count(cuts.before + cuts.after)} cut; resending found ${count(inDoubt.made)} made, ${count(inDoubt.notMade)} not`,
    ),
    check(
      'clients hung up',
      hangUps > 0 && clientsLeft > 0,
      `${count(hangUps)} on transfers, ${count(downloadsAbandoned)} on downloads; ${count(clientsLeft)} seen mid-request`,
    ),
  ]
}
