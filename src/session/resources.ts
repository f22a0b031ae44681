import { warn } from '../diagnostics.js'
import { DatabaseEnded, isPromise } from '../errors.js'
import { checkOptions, rules } from '../options.js'
import { openSource } from '../pool/open-source.js'
import { Pool } from '../pool/pool.js'
import type { Lender } from '../pool/request.js'
import type { OpenSource, Source } from '../pool/source.js'
import { Queue, type Place } from '../queue.js'
import { nextTurn, startDeadline, type Timer } from '../timers.js'
import { outside, outsideForOwnCode } from './als-context.js'
import { resolveOptions, type DatabaseOptions, type ResolvedOptions } from './database-options.js'
import { WaitClock } from './wait-clock.js'

const END_TIMEOUT_MILLIS = 10_000

/** A session, as `end` sees it. */
export interface Abortable {
  abort(reason: unknown): void
}

/**
 * What one Database's sessions share, and its shutdown.
 *
 *     running -> ending (sessions finish) -> closed
 */
export class Resources {
  readonly options: ResolvedOptions
  readonly clock: WaitClock
  readonly pool: Pool
  /** Where sessions get connections to the primary: `pool`, unless a test sandbox stands in for it. */
  lender: Lender
  /** Run by `end`, after the last session and before the pools close. */
  readonly closers = new Set<() => Promise<void>>()

  readonly #pools: Pool[] = []
  readonly #sessions = new Queue<Abortable>()
  #state: 'running' | 'ending' | 'closed' = 'running'
  #ended: Promise<void> | undefined
  #drained: (() => void) | undefined
  readonly #endTimers: Timer[] = []

  constructor(source: Source | undefined, options: DatabaseOptions | undefined) {
    this.options = resolveOptions(source, options)
    this.lender = this.pool = this.openPool(source, this.options.acquireTimeoutMillis)
    this.clock = new WaitClock(this.pool.source)
  }

  get ending(): boolean {
    return this.#state !== 'running'
  }

  get closed(): boolean {
    return this.#state === 'closed'
  }

  openSource(source: Source | undefined, connectTimeoutMillis: number): OpenSource {
    return openSource(source, { connectTimeoutMillis, report: (error) => this.report(error) })
  }

  /** Opens a pool that `end` closes. */
  openPool(source: Source | undefined, connectTimeoutMillis: number): Pool {
    const { maxWaiting, maxPerGroup, prepare } = this.options
    const options = {
      maxWaiting,
      maxPerGroup,
      prepare,
      outside: typeof source === 'function' ? outside : outsideForOwnCode,
    }
    const pool = new Pool(this.openSource(source, connectTimeoutMillis), options)
    this.#pools.push(pool)
    return pool
  }

  /** Hands `onError` an error that has no caller. Never throws. */
  report(error: unknown): void {
    try {
      const result: unknown = this.options.onError(error)
      if (isPromise(result)) result.catch(warn)
    } catch (failure) {
      warn(failure)
    }
  }

  register(session: Abortable): Place<Abortable> {
    return this.#sessions.push(session)
  }

  unregister(registration: Place<Abortable>): void {
    this.#sessions.remove(registration)
    if (this.#sessions.size === 0) this.#drained?.()
  }

  /** May be called again: every call gets the same promise, and the earliest timeout counts. */
  async end(options?: { timeoutMillis?: number | undefined }): Promise<void> {
    checkOptions('end', options, { timeoutMillis: rules.millis })
    const timeoutMillis = options?.timeoutMillis ?? (this.ending ? undefined : END_TIMEOUT_MILLIS)
    if (!this.closed && timeoutMillis !== undefined) {
      this.#endTimers.push(startDeadline(() => this.#abortSessions(), timeoutMillis))
    }
    return (this.#ended ??= this.#close())
  }

  async #close(): Promise<void> {
    this.#state = 'ending'
    // Work that outlives its session leaves it idle for a moment between two statements.
    do {
      if (this.#sessions.size > 0) await new Promise<void>((resolve) => (this.#drained = resolve))
      await new Promise<void>(nextTurn)
    } while (this.#sessions.size > 0)
    this.#state = 'closed'
    for (const timer of this.#endTimers) timer.clear()
    this.clock.stop()
    await Promise.all([...this.closers].map((close) => close()))
    await Promise.all(this.#pools.map((pool) => pool.end()))
  }

  #abortSessions(): void {
    this.#state = 'closed'
    const reason = new DatabaseEnded(
      'The database was ended, and this session did not finish in time. Give db.end() a longer timeoutMillis.',
    )
    for (const session of this.#sessions.toArray()) session.abort(reason)
  }
}
