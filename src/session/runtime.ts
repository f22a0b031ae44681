import { warn } from '../diagnostics.js'
import { DatabaseEnded, NoSessionAvailable } from '../errors.js'
import { checkFunction, checkOptions, rules, sessionRules } from '../options.js'
import { PATIENCE_MILLIS } from '../wire/connection.js'
import { Pool, type Lending } from '../pool/pool.js'
import { Replica } from '../replicas/replica.js'
import { openSource, type Source, type Supplier } from '../pool/source.js'
import { Queue, type Place } from '../queue.js'
import { Context, outside } from './als-context.js'
import { resolveOptions, type DatabaseOptions, type ResolvedOptions } from './database-options.js'
import type { Scope } from './scope.js'
import { Session, type SessionOptions } from './session.js'
import { WaitClock } from './wait-clock.js'

const END_TIMEOUT_MILLIS = 10_000
const NO_OPTIONS: SessionOptions = {}

/** Lets the other entry points find the Runtime behind a Database. */
export const runtimes = new WeakMap<object, Runtime>()

export function runtimeOf(where: string, db: object): Runtime {
  const runtime = runtimes.get(db)
  if (!runtime) throw new TypeError(`${where}: the first argument must come from createDatabase()`)
  return runtime
}

/** What a feature that stands on the public API needs beyond it. */
export interface Internals {
  /** Whether `db.end()` has been called. */
  readonly ending: boolean
  /** Whether a test sandbox holds the Database's work. */
  readonly sandboxed: boolean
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
      return runtime.lending !== runtime.pool
    },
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

/** All that one Database's sessions share, and their lives: running -> ending -> closed. */
export class Runtime {
  readonly options: ResolvedOptions
  readonly context = new Context<Scope>()
  readonly clock: WaitClock
  readonly pool: Pool
  readonly replicas: Replica[]
  /** Where sessions get connections to the primary: `pool`, unless a test sandbox stands in for it. */
  lending: Lending
  /** Run by `end`, after the last session and before the pools close. */
  readonly closers = new Set<() => Promise<void>>()

  /** The transactions that `transactional` has opened. */
  readonly requestTransactions = new WeakSet<Scope>()

  readonly #sessions = new Queue<Session>()
  #state: 'running' | 'ending' | 'closed' = 'running'
  #ended: Promise<void> | undefined
  #drained: (() => void) | undefined
  readonly #endTimers: NodeJS.Timeout[] = []

  constructor(source: Source | undefined, options: DatabaseOptions | undefined) {
    this.options = resolveOptions(source, options)
    const { acquireTimeoutMillis, maxWaiting, prepare, replicas } = this.options
    const open = (from: Source | undefined, connectTimeoutMillis: number): Pool =>
      new Pool(this.openSource(from, connectTimeoutMillis), { maxWaiting, prepare, outside })
    this.clock = new WaitClock(acquireTimeoutMillis)
    this.lending = this.pool = open(source, acquireTimeoutMillis)
    this.replicas = replicas.map(
      (replica, index) => new Replica(open(replica, PATIENCE_MILLIS), index, (error) => this.report(error)),
    )
  }

  get ending(): boolean {
    return this.#state !== 'running'
  }

  get closed(): boolean {
    return this.#state === 'closed'
  }

  openSource(source: Source | undefined, connectTimeoutMillis: number): Supplier {
    return openSource(source, { connectTimeoutMillis, report: (error) => this.report(error) })
  }

  /** Hands `onError` an error that has no caller. Never throws. */
  report(error: unknown): void {
    try {
      const result: unknown = this.options.onError(error)
      if (result instanceof Promise) result.catch(warn)
    } catch (failure) {
      warn(failure)
    }
  }

  run<T>(fn: () => T, options?: SessionOptions): Promise<Awaited<T>> {
    return new Promise((resolve, reject) => {
      checkFunction('run', fn)
      checkOptions('run', options, sessionRules)
      options?.signal?.throwIfAborted()
      const session = this.open(options ?? NO_OPTIONS)
      session.onAbort = reject
      const fulfilled = (value: Awaited<T>): void => {
        session.end()
        resolve(value)
      }
      const rejected = (error: unknown): void => {
        session.end()
        reject(error)
      }
      this.context.settle(session, fn, fulfilled, rejected)
    })
  }

  open(options: SessionOptions): Session {
    if (this.ending) throw new DatabaseEnded()
    return new Session(this, options)
  }

  /** Starts `work` in the current scope, or where that is allowed in a session of its own. Never throws. */
  inScope<T>(work: (scope: Scope) => Promise<T>, required = this.options.requireSession): Promise<T> {
    let own: Session | undefined
    try {
      const scope = this.context.current
      if (!scope && required) throw new NoSessionAvailable()
      return work(scope ?? (own = this.open(NO_OPTIONS)))
    } catch (error) {
      return Promise.reject(error)
    } finally {
      if (own?.state === 'open') own.endWithItsWork()
    }
  }

  register(session: Session): Place<Session> {
    return this.#sessions.push(session)
  }

  unregister(registration: Place<Session>): void {
    this.#sessions.remove(registration)
    if (this.#sessions.size === 0) this.#drained?.()
  }

  /** May be called again: every call gets the same promise, and the earliest timeout counts. */
  async end(options?: { timeoutMillis?: number | undefined }): Promise<void> {
    checkOptions('end', options, { timeoutMillis: rules.millis })
    const timeoutMillis = options?.timeoutMillis ?? (this.ending ? undefined : END_TIMEOUT_MILLIS)
    if (!this.closed && timeoutMillis !== undefined) {
      this.#endTimers.push(setTimeout(() => this.#abortSessions(), timeoutMillis))
    }
    return (this.#ended ??= this.#close())
  }

  async #close(): Promise<void> {
    this.#state = 'ending'
    // Work that outlives its session leaves it idle for a moment between two statements.
    do {
      if (this.#sessions.size > 0) await new Promise<void>((resolve) => (this.#drained = resolve))
      await new Promise(setImmediate)
    } while (this.#sessions.size > 0)
    this.#state = 'closed'
    this.#endTimers.forEach(clearTimeout)
    this.clock.stop()
    await Promise.all([...this.closers].map((close) => close()))
    await Promise.all([this.pool, ...this.replicas.map(({ pool }) => pool)].map((pool) => pool.end()))
  }

  #abortSessions(): void {
    this.#state = 'closed'
    const reason = new DatabaseEnded(
      'The database was ended, and this session did not finish in time. Give db.end() a longer timeoutMillis.',
    )
    for (const session of this.#sessions.toArray()) session.abort(reason)
  }
}
