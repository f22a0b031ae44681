import { trace } from '../diagnostics.js'
import type { Lender } from '../pool/request.js'
import type { Modes } from '../scanner/control.js'
import { eventFields, type OuterScope } from '../session/scope.js'
import type { Statement } from '../wire/statement.js'
import { Block, type Opener } from './block.js'
import type { Ended } from './outcome.js'
import { TransactionConnection } from './transaction-connection.js'

/** The outermost block: BEGIN, then COMMIT or ROLLBACK, on a connection leased at first use. */
export class Transaction extends Block {
  /** The statements that end it in place of COMMIT, if any. */
  ending: Statement[] | undefined
  readonly #name: string

  constructor(scope: OuterScope, modes: Modes, name: string, opener: Opener, lender?: Lender) {
    super(new TransactionConnection(scope, modes, lender), undefined, opener)
    this.#name = name
  }

  protected begin(): void {
    if (!trace.transaction.on) return
    const fields = { ...eventFields(this.transactionConnection.scope), name: this.#name }
    this.transactionConnection.event = this.event = trace.transaction.start(fields)
  }

  protected keep(ended: Ended): void {
    this.transactionConnection.commit(ended, this.ending)
  }

  protected undo(done: () => void): void {
    this.transactionConnection.release(done)
  }

  protected announceEnd(error: unknown): void {
    if (!this.event) return
    // After another ending than COMMIT, what becomes of the work is decided later.
    this.event.outcome = this.ending && this.outcome === 'committed' ? 'unknown' : this.outcome!
    trace.transaction.end(this.event, error)
  }
}
