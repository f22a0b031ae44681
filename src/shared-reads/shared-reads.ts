import type { Policy } from '../pool/policy.js'
import type { Pool } from '../pool/pool.js'
import type { ConnectionRequest } from '../pool/request.js'
import { Queue } from '../queue.js'
import type { Lease } from '../session/lease.js'
import type { Runtime } from '../session/runtime.js'
import { now } from '../timers.js'
import { BATCH_SIZE, canBatch } from '../wire/batch.js'
import type { Statement } from '../wire/statement.js'
import { QUICK_MILLIS, ReadHistory } from './read-history.js'
import { Read, type ReadLender } from './read.js'
import { sendSharedBatch, type Part } from './shared-batch.js'
import { lookUpIn } from './volatile-functions.js'

const LONGEST_TEXT = 8192
/** A batch is cancelled after this many times its usual time, and never sooner than the least. */
const PATIENCE_FACTOR = 4
const LEAST_PATIENCE_MILLIS = 25
/** How many batches the usual time reaches back over. */
const SMOOTHING = 16
/** A read is four statements at the most: BEGIN, its settings, itself and COMMIT. */
const STATEMENTS_PER_READ = 4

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
 * Stands in front of the pool for lone reads. Each waits in the pool's queue like any other request, so the
 * pool's policy decides who gets the next connection. A read that gets one takes the oldest waiting reads along.
 */
class SharedReads implements ReadLender {
  readonly history: ReadHistory
  readonly policy: Policy
  readonly #pool: Pool
  readonly #waiting = new Queue<Read>()
  #usualMillis = 0

  constructor(pool: Pool, history: ReadHistory) {
    this.#pool = pool
    this.policy = pool.policy
    this.history = history
  }

  request(request: ConnectionRequest, replacing: boolean): void {
    const read = (request as Lease).holder as Read
    read.lease = request as Lease
    this.#pool.request(request, replacing || read.sentBefore)
    if (request.stageInPool === 'waiting' && read.sharesLeft > 0) read.place = this.#waiting.push(read)
  }

  giveBack(request: ConnectionRequest, meanwhile: () => void): void {
    this.#waiting.remove(((request as Lease).holder as Read).place)
    this.#pool.giveBack(request, meanwhile)
  }

  describe(request?: ConnectionRequest): string {
    return this.#pool.describe(request)
  }

  sendTogether(first: Read, { connection, grantedAt }: Lease): boolean {
    this.#waiting.remove(first.place)
    if (this.#waiting.size === 0 || first.sharesLeft === 0 || !connection.batches) return false
    const record = this.history.shareable(first.statement.text, grantedAt)
    if (!record) return false

    const parts: Part[] = [{ read: first, statements: first.transaction() }]
    let statements = parts[0]!.statements.length
    let millis = record.millis
    for (let looks = Math.min(this.#waiting.size, BATCH_SIZE); looks > 0; looks--) {
      if (statements + STATEMENTS_PER_READ > BATCH_SIZE || millis > 2 * QUICK_MILLIS) break
      const read = this.#waiting.shift()
      if (read?.lease!.stageInPool !== 'waiting') continue
      read.record = this.history.shareable(read.statement.text, grantedAt)
      if (!read.record) continue
      if (this.#pool.share(read.lease, connection)) {
        parts.push({ read, statements: read.transaction() })
        statements += parts.at(-1)!.statements.length
        millis += read.record.millis
      } else {
        // Its group is at its cap for now.
        read.record = undefined
        read.place = this.#waiting.push(read)
      }
    }
    if (parts.length === 1) return false

    first.record = record
    const expected = Math.max(this.#usualMillis, this.history.roundTripMillis + millis)
    const patience = Math.max(LEAST_PATIENCE_MILLIS, PATIENCE_FACTOR * expected)
    sendSharedBatch(parts, this.history, patience, (inTime) => {
      if (inTime) this.#usualMillis += (now() - grantedAt - this.#usualMillis) / SMOOTHING
    })
    return true
  }
}
