import { trace, type TraceEvent } from '../diagnostics.js'
import type { Lender } from '../pool/request.js'
import type { Statement } from '../wire/statement.js'
import type { Context } from './als-context.js'
import type { FrozenIdentity } from './identity.js'
import type { Holder, Lease } from './lease.js'
import type { Session } from './session.js'
import type { Settings } from './settings.js'

/** Where a statement goes: to a session under some identity, to a transaction or to an atomic. */
export interface Scope {
  readonly session: Session
  /** Says which of the Database's scopes is current. */
  readonly context: Context<Scope>
  readonly identity: FrozenIdentity
  /** The parent of the diagnostics events that happen in it. */
  readonly event: TraceEvent | undefined
  /** Runs one statement when its turn comes, and settles it. Never throws. */
  send(statement: Statement): void
}

/** A scope outside any transaction, which leases whole connections. */
export interface OuterScope extends Scope {
  readonly settings: Settings | undefined
  /** The transaction that it was detached from, if any. */
  readonly detachedFrom: Holder | undefined
  /** The holder may be answered before this returns. Default `lender`: the session's. */
  lease(holder: Holder, lender?: Lender): Lease
  /** Call it, and not the lease's own `release`, when the holder is done. */
  release(lease: Lease, done?: () => void): void
}

/** Starts the diagnostics event of a caller's statement, and gives the promise of its result. */
export function announce<Result>(scope: Scope, statement: Statement): Promise<Result> {
  if (trace.statement.on)
    statement.event = trace.statement.start({ ...eventFields(scope), text: statement.text })
  return statement.promise<Result>()
}

/** What every diagnostics event that happens in `scope` starts with. */
export function eventFields({ event, session, identity }: Scope): {
  parent: TraceEvent | undefined
  session: string
  group: string | undefined
} {
  return { parent: event ?? session.event, session: session.name, group: identity.group }
}
