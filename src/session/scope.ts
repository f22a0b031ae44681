import { trace, type TraceEvent } from '../diagnostics.js'
import type { Link } from '../wire/connection.js'
import type { Statement } from '../wire/statement.js'
import type { FrozenIdentity } from './identity.js'
import type { Settings } from './settings.js'
import type { Session } from './session.js'

/** Something that lends connections: a session, a transaction or an atomic. */
export interface Scope {
  readonly session: Session
  readonly identity: FrozenIdentity
  /** The parent of the diagnostics events that happen in it. */
  readonly event: TraceEvent | undefined
  /** Runs one statement when its turn comes, and settles it. Never throws. */
  send(statement: Statement): void
}

/** A scope outside any transaction, which lends whole connections. */
export interface Lender extends Scope {
  readonly settings: Settings | undefined
  readonly beside?: Borrower | undefined
  /** The borrower may be answered before this returns. */
  lease(borrower: Borrower): Request
  /** After the lent connection was lost unused: whether to lease again, from elsewhere. */
  passOver?(): boolean
}

export interface Borrower {
  /** What it is, for an error that names the holders. */
  readonly purpose: string
  readonly event: TraceEvent | undefined
  /** True if nothing that it sends can write. */
  readonly readOnly?: boolean
  granted(hold: Hold): void
  refused(error: unknown): void
}

export interface Request {
  /**
   * Leaves the queue, or gives the connection back once it is idle and anything open is rolled back.
   * The borrower hears no more.
   */
  release(done?: () => void): void
}

/** A connection in a borrower's hands. Nothing reaches it through here once it has gone back. */
export interface Hold extends Request, Pick<Link, 'send' | 'interrupt' | 'destroy'> {
  /** To look at, not to send on. */
  readonly link: Link
}

/** Work that keeps a session in use. */
export interface Member {
  /** Returns a promise if the truth is not known yet, because COMMIT has been sent. */
  abort(reason: unknown): Promise<unknown> | undefined
  sessionEnded?(): void
}

/** Starts a caller's statement's diagnostics event, and gives the promise of its result. */
export function announce<Result>(scope: Scope, statement: Statement): Promise<Result> {
  if (trace.statement.on) {
    const fields = { parent: scope.event, session: scope.session.name, text: statement.text }
    statement.event = trace.statement.start(fields)
  }
  return statement.promise<Result>()
}
