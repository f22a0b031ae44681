import type { TraceEvent } from '../diagnostics.js'
import type { Statement } from '../wire/statement.js'
import { sendAlone } from './lone.js'
import type { Borrower, Lender, Request } from './scope.js'
import type { Session } from './session.js'

/** A session, entered from one of its transactions, which may be waiting for the work done here. */
export class Detached implements Lender {
  readonly session: Session
  readonly event: TraceEvent | undefined
  readonly #from: Borrower

  constructor(session: Session, from: Borrower) {
    this.session = session
    this.event = session.event
    this.#from = from
  }

  send(statement: Statement): void {
    sendAlone(this, statement)
  }

  lease(borrower: Borrower): Request {
    return this.session.lease(borrower, undefined, this.#from)
  }
}
