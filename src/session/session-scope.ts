import type { TraceEvent } from '../diagnostics.js'
import type { Lender } from '../pool/request.js'
import type { Statement } from '../wire/statement.js'
import type { Context } from './als-context.js'
import type { FrozenIdentity } from './identity.js'
import type { Holder, Lease } from './lease.js'
import type { OuterScope, Scope } from './scope.js'
import type { Session } from './session.js'
import { Settings } from './settings.js'

/** How a Database sends work that is in no transaction yet. Its features may replace the defaults. */
export interface Routes {
  readonly context: Context<Scope>
  sendLone(scope: OuterScope, statement: Statement): void
  /** Where one attempt at a transaction with the option `replica` gets its connection, if not as usual. */
  lenderForReads(session: Session): Lender | undefined
}

/** A session under one identity, outside any transaction. `db.run`, `db.runAs` and `db.detach` each make one. */
export class SessionScope implements OuterScope {
  readonly session: Session
  readonly routes: Routes
  readonly identity: FrozenIdentity
  readonly settings: Settings | undefined
  readonly detachedFrom: Holder | undefined

  constructor(session: Session, routes: Routes, identity: FrozenIdentity, detachedFrom?: Holder) {
    this.session = session
    this.routes = routes
    this.identity = identity
    this.settings = identity.settings && new Settings(identity.settings)
    this.detachedFrom = detachedFrom
  }

  get context(): Context<Scope> {
    return this.routes.context
  }

  get event(): TraceEvent | undefined {
    return this.session.event
  }

  /** The same session under another identity, or detached from another transaction. */
  as(identity: FrozenIdentity, detachedFrom: Holder | undefined = this.detachedFrom): SessionScope {
    if (identity === this.identity && detachedFrom === this.detachedFrom) return this
    return new SessionScope(this.session, this.routes, identity, detachedFrom)
  }

  send(statement: Statement): void {
    this.routes.sendLone(this, statement)
  }

  lease(holder: Holder, lender: Lender = this.session.lender): Lease {
    return this.session.lease(holder, lender, this.identity.group, this.settings?.parsing ?? '')
  }

  release(lease: Lease, done?: () => void): void {
    lease.release(done)
  }
}
