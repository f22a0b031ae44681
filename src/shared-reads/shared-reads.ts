import type { Policy } from '../pool/policy.js'
import type { Pool } from '../pool/pool.js'
import type { ConnectionRequest } from '../pool/request.js'
import { Queue } from '../queue.js'
import { outsideForOwnCode } from '../session/als-context.js'
import type { Lease } from '../session/lease.js'
import type { Runtime } from '../session/runtime.js'
import { nextTurn, now } from '../timers.js'
import { BATCH_SIZE, canBatch } from '../wire/batch.js'
import type { Connection } from '../wire/connection.js'
import type { Statement } from '../wire/statement.js'
import { QUICK_MILLIS, ReadHistory } from './read-history.js'
import { Read, type ReadLender } from './read.js'
import { partFor, sendSharedBatch } from './shared-batch.js'
import { lookUpIn } from './volatile-functions.js'

const LONGEST_TEXT = 8192
/** A batch is cancelled after this many times its usual time, and never sooner than the least. */
const PATIENCE_FACTOR = 4
const LEAST_PATIENCE_MILLIS = 25
/** How many batches the usual time reaches back over. */
const SMOOTHING = 16
/** A read is four statements at the most: BEGIN, its settings, itself and COMMIT. */
const STATEMENTS_PER_READ = 4

/** The server works on one batch while Node works on another. A far server needs more, to fill the time on the way. */
function batchesAtOnce(roundTripMillis: number): number {
  return 2 + Math.floor(roundTripMillis)
}

/** Turns the option `shareReads` on. */
export function shareReads(runtime: Runtime): void {
  const lender = new SharedReads(runtime.pool, new ReadHistory(lookUpIn(runtime)))
  const sendOther = runtime.sendLone
  runtime.sendLone = (scope, statement): void => {
    if (isPlainSelect(statement) && scope.session.usesPool) new Read(scope, statement, lender).start(lender)
    else sendOther(scope, statement)
  }
}

/** Whether it is one SELECT, with nothing that would need an exchange of its own. */
function isPlainSelect(statement: Statement): boolean {
  const { scan, text, ours } = statement
  return !ours && text.length <= LONGEST_TEXT && scan.commands[0]?.verb === 'select' && canBatch(statement)
}

/**
 * Stands in front of the pool for lone reads. A read that gets a connection takes the oldest waiting reads along.
 *
 * Reads wait in the pool's queue like any other request, so the pool's policy decides who gets the next
 * connection. Sharing leaves connections free, though, and reads that each took one would undo it. So while
 * there are more requests than connections, new reads first gather until the event loop's turn ends.
 */
class SharedReads implements ReadLender {
  readonly history: ReadHistory
  readonly policy: Policy
  readonly #pool: Pool
  /** Reads that the pool has not been told of yet. */
  readonly #gathering = new Queue<Read>()
  /** Reads that wait in the pool's queue. */
  readonly #waiting = new Queue<Read>()
  #sendIsDue = false
  #usualMillis = 0

  constructor(pool: Pool, history: ReadHistory) {
    this.#pool = pool
    this.policy = pool.policy
    this.history = history
  }

  request(request: ConnectionRequest, replacing: boolean): void {
    const lease = request as Lease
    const read = lease.holder as Read
    read.lease = lease
    read.replacing = replacing || read.sentBefore
    const { max } = this.#pool.source
    const { demand } = this.#pool
    // It never gathers ahead of the pool's waiters, nor on a pool where it would not have had to wait.
    const gathers = this.policy.waiting === 0 && demand + this.#gathering.size >= max && read.sharesLeft > 0
    if (!gathers || !this.history.shareable(read.statement.text, lease.since)) return this.#ask(read)
    read.place = this.#gathering.push(read)
    this.#sendAfterTurn()
  }

  giveBack(request: ConnectionRequest, meanwhile: () => void): void {
    const { place } = (request as Lease).holder as Read
    ;(request.stageInPool === 'new' ? this.#gathering : this.#waiting).remove(place)
    this.#pool.giveBack(request, meanwhile)
  }

  describe(request?: ConnectionRequest): string {
    return this.#pool.describe(request)
  }

  sendTogether(first: Read, { connection, grantedAt }: Lease): boolean {
    this.#waiting.remove(first.place)
    const others = this.#waiting.size + this.#gathering.size
    if (others === 0 || first.sharesLeft === 0 || !connection.batches) return false
    const record = this.history.shareable(first.statement.text, grantedAt)
    if (!record) return false

    const { demand } = this.#pool
    const atOnce = Math.min(batchesAtOnce(this.history.roundTripMillis), this.#pool.source.max)
    const most = Math.ceil((demand + this.#gathering.size) / atOnce)
    const parts = [partFor(first, undefined)]
    let statements = parts[0]!.statements.length + 1
    let millis = record.millis
    let ofFirstText = 1
    for (let looks = Math.min(others, BATCH_SIZE); looks > 0 && parts.length < most; looks--) {
      if (statements + STATEMENTS_PER_READ > BATCH_SIZE || millis > 2 * QUICK_MILLIS) break
      const read = this.#waiting.shift() ?? this.#gathering.shift()
      if (!read || !this.#takeAlong(read, connection, grantedAt)) continue
      const part = partFor(read, parts.at(-1))
      parts.push(part)
      statements += part.statements.length + 1
      millis += read.record!.millis
      if (read.record === record) ofFirstText++
    }
    if (parts.length === 1) return false

    first.record = record
    const expected = Math.max(this.#usualMillis, this.history.roundTripMillis + millis)
    const patience = Math.max(LEAST_PATIENCE_MILLIS, PATIENCE_FACTOR * expected)
    sendSharedBatch(parts, this.history, patience, (inTime) => {
      if (!inTime) return
      const took = now() - grantedAt
      this.#usualMillis += (took - this.#usualMillis) / SMOOTHING
      this.history.ranTogether(record, ofFirstText, took)
    })
    this.#askForGathered()
    return true
  }

  #takeAlong(read: Read, connection: Connection, time: number): boolean {
    const lease = read.lease!
    if (lease.stageInPool !== 'new' && lease.stageInPool !== 'waiting') return false
    read.record = this.history.shareable(read.statement.text, time)
    if (!read.record) {
      if (lease.stageInPool === 'new') this.#ask(read)
      return false
    }
    if (this.#pool.share(lease, connection)) return true
    // Its group is at its cap for now.
    read.record = undefined
    if (lease.stageInPool === 'waiting') read.place = this.#waiting.push(read)
    return false
  }

  #ask(read: Read): void {
    const lease = read.lease!
    this.#pool.request(lease, read.replacing)
    if (lease.stageInPool === 'waiting' && read.sharesLeft > 0) read.place = this.#waiting.push(read)
  }

  /** Has the gathered reads ask the pool, until one of them is served. That one takes the others along. */
  #askForGathered(): void {
    for (let read; (read = this.#gathering.shift());) {
      this.#ask(read)
      if (read.lease!.stageInPool === 'connecting') break
    }
    // Its connection may be slow to come, and the others do not wait for that.
    if (this.#gathering.size > 0) this.#sendAfterTurn()
  }

  #sendAfterTurn(): void {
    if (this.#sendIsDue) return
    this.#sendIsDue = true
    outsideForOwnCode(() =>
      nextTurn(() => {
        this.#sendIsDue = false
        this.#askForGathered()
      }),
    )
  }
}
