import type { Lender } from '../pool/request.js'
import type { Place } from '../queue.js'
import { spellModes } from '../scanner/control.js'
import type { Lease } from '../session/lease.js'
import { LoneStatement } from '../session/lone-statement.js'
import type { OuterScope } from '../session/scope.js'
import { now } from '../timers.js'
import { Statement } from '../wire/statement.js'
import type { ReadHistory, ReadRecord } from './read-history.js'

/** The Database's shared reads, as one of them sees them. */
export interface ReadLender extends Lender {
  readonly history: ReadHistory
  /** Sends `read` together with reads that are waiting, if there are any. Tells whether it did. */
  sendTogether(read: Read, lease: Lease): boolean
}

const READ_ONLY = { readOnly: true }

/** A lone SELECT. If it gets a connection it takes waiting reads along, and while it waits it may be taken along. */
export class Read extends LoneStatement {
  /** Its place among the reads that gather, or that wait for the pool. */
  place: Place<Read> | undefined
  /** Set while it is part of a shared batch. */
  record: ReadRecord | undefined
  /** How many more shared batches it may be a part of. Others' errors must not keep it from running for ever. */
  sharesLeft = 2
  /** Whether it has waited its turn once already. */
  sentBefore = false
  /** Whether the pool is to let it wait even at `maxWaiting`. */
  replacing = false
  readonly #lender: ReadLender

  constructor(scope: OuterScope, statement: Statement, lender: ReadLender) {
    super(scope, statement)
    this.#lender = lender
  }

  override granted(lease: Lease): void {
    this.lease = lease
    // With a record, it is being taken along by the read that holds the connection.
    if (!this.record && !this.#lender.sendTogether(this, lease)) super.granted(lease)
  }

  /** A cancel would hit the others too, and the batch is cancelled anyway if it takes long. */
  override abort(reason: unknown): undefined {
    if (this.record) this.statement.fail(reason)
    else void super.abort(reason)
  }

  /** Whether its settings give its transaction an isolation level or another mode. */
  get hasOwnModes(): boolean {
    return this.scope.settings?.hasModes === true
  }

  /** Its read-only transaction in a shared batch, all but the end. A `chained` one has been begun for it. */
  transaction(chained: boolean): Statement[] {
    const { statement } = this
    const { settings } = this.scope
    const statements = settings ? [...settings.statementsBefore(statement), statement] : [statement]
    if (chained) return statements
    const modes = settings?.modesWith(READ_ONLY) ?? READ_ONLY
    return [Statement.control(`BEGIN${spellModes(modes)}`), ...statements]
  }

  /** Gives its share of the connection back, and tells the caller the answer or waits to be sent again. */
  leaveBatch(again: boolean): void {
    this.record = undefined
    this.readOnly = false
    this.lease!.release()
    if (!again) return this.finish()
    this.statement.record('none')
    this.sentBefore = true
    this.start(this.#lender)
  }

  protected override answered({ grantedAt }: Lease): void {
    const { text, answer } = this.statement
    if (answer === 'result') this.#lender.history.ranAlone(text, now() - grantedAt)
  }
}
