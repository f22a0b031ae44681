import { DatabaseEnded, NoSessionAvailable } from '../errors.js'
import { checkFunction, checkOptions, sessionRules, warnOfGenerator } from '../options.js'
import type { Lender } from '../pool/request.js'
import { Context } from './als-context.js'
import { sendAlone } from './lone-statement.js'
import type { SessionOptions } from './options.js'
import { Resources } from './resources.js'
import type { Scope } from './scope.js'
import { SessionScope, type Routes } from './session-scope.js'
import { Session } from './session.js'

const NO_OPTIONS: SessionOptions = {}

/** Lets the other entry points find the Runtime behind a Database. */
export const runtimes = new WeakMap<object, Runtime>()

export function runtimeOf(where: string, db: object): Runtime {
  const runtime = runtimes.get(db)
  if (!runtime)
    throw new TypeError(
      `${where}: the first argument must come from createDatabase(), of this copy of pg-ambient. See \`npm ls pg-ambient\``,
    )
  return runtime
}

/** What a feature that stands on the public API needs beyond it. */
export interface Internals {
  /** Whether `db.end()` has been called. */
  readonly ending: boolean
  /** Whether a test sandbox holds the Database's work. */
  readonly sandboxed: boolean
  /** Whether work outside any session is refused. */
  readonly requireSession: boolean
  /** Has the current session read on replicas as if every commit so far were its own write. */
  followCommits(): void
  /** Hands `onError` an error that has no caller. */
  report(error: unknown): void
  /** Has `db.end()` await `close`, after the last session. Gives the function that takes this back. */
  onEnd(close: () => Promise<void>): () => void
}

export function internalsOf(where: string, db: object): Internals {
  const runtime = runtimeOf(where, db)
  return {
    get ending(): boolean {
      return runtime.ending
    },
    get sandboxed(): boolean {
      return runtime.lender !== runtime.pool
    },
    requireSession: runtime.options.requireSession,
    followCommits: () => runtime.followCommits(),
    report: (error) => runtime.report(error),
    onEnd(close): () => void {
      runtime.closers.add(close)
      return () => void runtime.closers.delete(close)
    },
  }
}

/** Notes that the current transaction wraps a whole request, and so is never run again. */
export function markAsRequestTransaction(db: object): void {
  const runtime = runtimeOf('transactional', db)
  const scope = runtime.context.current
  if (scope) runtime.requestTransactions.add(scope)
}

/** The inside of a Database: its resources, and the async context that says which scope is current. */
export class Runtime extends Resources implements Routes {
  readonly context = new Context<Scope>()
  sendLone = sendAlone
  lenderForReads: (session: Session) => Lender | undefined = () => undefined
  /** The transactions that `transactional` has opened. */
  readonly requestTransactions = new WeakSet<Scope>()

  run<T>(fn: () => T, options?: SessionOptions): Promise<Awaited<T>> {
    return new Promise((resolve, reject) => {
      checkFunction('run', fn)
      warnOfGenerator('run', fn)
      checkOptions('run', options, sessionRules)
      options?.signal?.throwIfAborted()
      const scope = this.open(options ?? NO_OPTIONS)
      const { session } = scope
      session.onAbort = reject
      const fulfilled = (value: Awaited<T>): void => {
        session.end()
        resolve(value)
      }
      const rejected = (error: unknown): void => {
        session.end()
        reject(error)
      }
      this.context.settle(scope, fn, fulfilled, rejected)
    })
  }

  /** Has the current session read on replicas as if every commit so far were its own write. */
  followCommits(): void {
    this.context.current!.session.meter.possibleWrites++
  }

  /** Begins a session, and gives its first scope. */
  open(options: SessionOptions): SessionScope {
    if (this.ending) throw new DatabaseEnded()
    const session = new Session(this, options)
    return new SessionScope(session, this, session.identity)
  }

  /**
   * Starts `work` in the current scope, or where that is allowed in a session of its own. Never throws.
   * `db.pool` passes `required: false`, and outside any session it then waits as long as `pg.Pool` would.
   */
  inScope<T>(work: (scope: Scope) => Promise<T>, required?: false): Promise<T> {
    let own: SessionScope | undefined
    try {
      const scope = this.context.current
      if (scope) return work(scope)
      if (required ?? this.options.requireSession) throw new NoSessionAvailable()
      own = this.open(NO_OPTIONS)
      if (required === false) own.session.acquireTimeoutMillis = this.options.poolTimeoutMillis
      return work(own)
    } catch (error) {
      return Promise.reject(error)
    } finally {
      if (own?.session.state === 'open') own.session.endWithItsWork()
    }
  }
}
