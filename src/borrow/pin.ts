import type { TraceEvent } from '../diagnostics.js'
import type { Link } from '../wire/connection.js'
import type { Statement } from '../wire/statement.js'
import type { FrozenIdentity } from '../session/identity.js'
import type { Settings } from '../session/settings.js'
import type { Lease } from '../session/lease.js'
import { sendAlone } from '../session/lone.js'
import type { Borrower, Hold, Lender, Request } from '../session/scope.js'
import type { Session } from '../session/session.js'

/** Lends the one connection that was borrowed outside a transaction. Use it for one thing at a time. */
export class Pin implements Lender {
  readonly session: Session
  readonly event: TraceEvent | undefined
  readonly link: Link
  /** If true, statements go to the server as they are, the borrower's own BEGIN and COMMIT included. */
  readonly direct: boolean
  readonly #lease: Lease

  readonly identity: FrozenIdentity
  readonly settings: Settings | undefined

  constructor(lease: Lease, lender: Lender) {
    this.identity = lender.identity
    this.settings = lender.settings
    this.session = lease.session
    this.event = lease.session.event
    this.link = lease.link
    this.direct = !lender.settings && lease.pool === lease.session.runtime.pool
    this.#lease = lease
  }

  send(statement: Statement): void {
    if (this.direct) this.#lease.send([statement], () => statement.settle())
    else sendAlone(this, statement)
  }

  lease(borrower: Borrower): Request {
    const lease = this.#lease
    const hold: Hold = {
      link: this.link,
      send: (statements, done, promptly) => lease.send(statements, done, promptly),
      interrupt: (reason, cancel) => lease.interrupt(reason, cancel),
      destroy: (reason) => lease.destroy(reason),
      release: (done) => lease.clean(() => done?.()),
    }
    borrower.granted(hold)
    return hold
  }
}
