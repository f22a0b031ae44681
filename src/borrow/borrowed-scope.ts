import type { TraceEvent } from '../diagnostics.js'
import type { Context } from '../session/als-context.js'
import type { FrozenIdentity } from '../session/identity.js'
import type { Holder, Lease } from '../session/lease.js'
import { sendAlone } from '../session/lone-statement.js'
import type { OuterScope, Scope } from '../session/scope.js'
import type { Session } from '../session/session.js'
import type { Settings } from '../session/settings.js'
import type { Statement } from '../wire/statement.js'

/**
 * The scope of a connection that was borrowed outside a transaction. Its statements and transactions all get
 * the borrower's one lease, so give it one of them at a time.
 */
export class BorrowedScope implements OuterScope {
  readonly session: Session
  readonly context: Context<Scope>
  readonly identity: FrozenIdentity
  readonly settings: Settings | undefined
  readonly event: TraceEvent | undefined
  readonly detachedFrom: Holder | undefined
  /** If true, statements go to the server as they are, the borrower's own BEGIN and COMMIT included. */
  readonly direct: boolean
  readonly #lease: Lease

  constructor(from: OuterScope, lease: Lease) {
    this.session = from.session
    this.context = from.context
    this.identity = from.identity
    this.settings = from.settings
    this.event = from.event
    this.detachedFrom = lease.holder
    this.direct = !from.settings && lease.lender === from.session.resources.pool
    this.#lease = lease
  }

  send(statement: Statement): void {
    if (!this.direct) return sendAlone(this, statement)
    statement.mayControl = true
    this.#lease.send([statement], () => statement.settle())
  }

  lease(holder: Holder): Lease {
    holder.granted(this.#lease)
    return this.#lease
  }

  release(lease: Lease, done?: () => void): void {
    lease.clean(() => done?.())
  }
}
