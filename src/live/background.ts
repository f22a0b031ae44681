import { DeadlineExceeded } from '../errors.js'
import { outside } from '../session/als-context.js'
import type { Internals } from '../session/runtime.js'
import { startTimer } from '../timers.js'
import type { Database, SessionOptions } from '../types.js'
import { ChangesUnavailable } from './errors.js'

/** The change table's statistics are always out of date, so the planner is kept to plain index scans. */
const PLANNER = {
  enable_seqscan: 'off',
  enable_bitmapscan: 'off',
  jit: 'off',
  max_parallel_workers_per_gather: '0',
}

/** Under this search path, a table's name comes with its schema. A stalled link must not keep the lease locked. */
const BOOKKEEPING = { ...PLANNER, search_path: 'pg_catalog', idle_in_transaction_session_timeout: '10s' }

const FIRST_TIMEOUT_MILLIS = 5000
const LAST_TIMEOUT_MILLIS = 640_000

export function checkNotSandboxed(internals: Internals): void {
  if (!internals.sandboxed) return
  throw new ChangesUnavailable(
    'watch and live do not work in a sandbox, where nothing is ever committed. Test them without one.',
  )
}

/** Runs one job's statements on the change table, in sessions that belong to no request. */
export class Background {
  readonly #db: Database
  readonly #internals: Internals
  readonly #options: SessionOptions
  /** It frees the job from a link that has gone silent. It doubles when it strikes, so slow work ends too. */
  #timeoutMillis = FIRST_TIMEOUT_MILLIS

  constructor(db: Database, internals: Internals, name: string, signal: AbortSignal) {
    this.#db = db
    this.#internals = internals
    this.#options = { name, signal }
  }

  /** The one value of a query, which gives JSON as text so that the application's type parsers leave it alone. */
  async json<Value>(text: string, values?: unknown[]): Promise<Value> {
    const [row] = await this.#send<{ json: string | null }>(
      `SELECT (${text})::text AS json`,
      values,
      BOOKKEEPING,
    )
    return JSON.parse(row!.json ?? 'null') as Value
  }

  /** The rows of a query, under the application's own search path and type parsers. */
  rows<Row>(text: string, values: unknown[]): Promise<Row[]> {
    return this.#send(text, values, PLANNER)
  }

  async #send<Row>(
    text: string,
    values: unknown[] | undefined,
    settings: Record<string, string>,
  ): Promise<Row[]> {
    checkNotSandboxed(this.#internals)
    const db = this.#db
    // A serializable reader could make writers fail, so the server's default level is not left to apply.
    const options = { isolation: 'read committed', timeoutMillis: this.#timeoutMillis } as const
    const work = (): Promise<Row[]> => db.runTransaction(() => db.any<Row>(text, values), options)
    try {
      const rows = await outside(() => db.run(work, { ...this.#options, settings }))
      this.#timeoutMillis = FIRST_TIMEOUT_MILLIS
      return rows
    } catch (error) {
      if (error instanceof DeadlineExceeded) {
        this.#timeoutMillis = Math.min(2 * options.timeoutMillis, LAST_TIMEOUT_MILLIS)
      }
      throw error
    }
  }
}

/** Fulfils after `millis`, or as soon as `signal` fires. */
export function pause(millis: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal.aborted) return resolve()
    const done = (): void => {
      timer.clear()
      signal.removeEventListener('abort', done)
      resolve()
    }
    const timer = startTimer(done, millis)
    signal.addEventListener('abort', done)
  })
}

/** The failures in a row of something that keeps trying. `onError` hears of each kind once, not of each try. */
export class Outage {
  readonly #internals: Internals
  #failures = 0
  #reported: string | undefined

  constructor(internals: Internals) {
    this.#internals = internals
  }

  /** Reports the failure, and waits a random time under a ceiling that doubles from 20 ms to two seconds. */
  async failed(error: unknown, stopped: AbortSignal): Promise<void> {
    if (stopped.aborted) return
    if (!this.#internals.ending && String(error) !== this.#reported) this.#internals.report(error)
    this.#reported = String(error)
    await pause(Math.random() * Math.min(10 * 2 ** ++this.#failures, 2000), stopped)
  }

  over(): void {
    this.#failures = 0
    this.#reported = undefined
  }
}
