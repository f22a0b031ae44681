import type { TraceEvent } from '../diagnostics.js'
import type { Statement } from '../wire/statement.js'
import type { FrozenIdentity } from './identity.js'
import { sendAlone } from './lone.js'
import type { Borrower, Lender, Request } from './scope.js'
import type { Session } from './session.js'
import { Settings } from './settings.js'

/** A session under one identity, outside any transaction. */
export class SessionScope implements Lender {
  readonly session: Session
  readonly event: TraceEvent | undefined
  readonly identity: FrozenIdentity
  readonly settings: Settings | undefined
  readonly beside: Borrower | undefined

  constructor(session: Session, identity: FrozenIdentity, beside: Borrower | undefined) {
    this.session = session
    this.event = session.event
    this.identity = identity
    this.settings = identity.settings && new Settings(Object.entries(identity.settings))
    this.beside = beside
  }

  send(statement: Statement): void {
    sendAlone(this, statement)
  }

  lease(borrower: Borrower): Request {
    return this.session.lease(borrower, undefined, this.beside, this.settings)
  }
}
