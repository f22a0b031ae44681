import { outside } from '../session/als-context.js'
import type { Internals } from '../session/runtime.js'
import { startTimer } from '../timers.js'
import type { Database, SessionOptions } from '../types.js'
import { ChangesUnavailable } from './errors.js'
import { TimeLimit } from './time-limit.js'

/** The change table's statistics are always out of date, so the planner is kept to plain index scans. */
const PLANNER = {
  enable_seqscan: 'off',
  enable_bitmapscan: 'off',
  jit: 'off',
  max_parallel_workers_per_gather: '0',
}

/** Under this search path, a table's name comes with its schema. A stalled link must not keep the lease locked. */
const BOOKKEEPING = { ...PLANNER, search_path: 'pg_catalog', idle_in_transaction_session_timeout: '10s' }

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
  readonly #limit: TimeLimit

  constructor(db: Database, internals: Internals, name: string, signal: AbortSignal) {
    this.#db = db
    this.#internals = internals
    this.#options = { name, signal }
    this.#limit = new TimeLimit(name)
  }

  /** The one value of a query that gives JSON. */
  json<Value>(text: string, values?: unknown[]): Promise<Value> {
    return this.#transact(BOOKKEEPING, () => this.#json(text, values))
  }

  /** The rows of a query, under the application's own search path and type parsers. */
  rows<Row>(text: string, values: unknown[]): Promise<Row[]> {
    return this.#transact(PLANNER, () => this.#db.any<Row>(text, values))
  }

  /** Does as `rows` for each of `queries`, and then as `json`, all in one transaction. */
  rowsThenJson<Value>(
    queries: [text: string, values: unknown[]][],
    text: string,
    values: unknown[],
  ): Promise<[object[][], Value]> {
    const db = this.#db
    return this.#transact(PLANNER, async () => {
      const rows = queries.map((query) => db.any<object>(...query))
      const path = db.query('SET LOCAL search_path = pg_catalog')
      const json = this.#json<Value>(text, values)
      // They are sent as one batch. The first error is the cause of any others, so it must be the one to come out.
      await Promise.allSettled([...rows, path, json])
      const results = await Promise.all(rows)
      await path
      return [results, await json]
    })
  }

  /** JSON comes as text, so that the application's type parsers leave it alone. */
  async #json<Value>(text: string, values: unknown[] | undefined): Promise<Value> {
    const [row] = await this.#db.any<{ json: string | null }>(`SELECT (${text})::text AS json`, values)
    return JSON.parse(row!.json ?? 'null') as Value
  }

  async #transact<Result>(settings: Record<string, string>, queries: () => Promise<Result>): Promise<Result> {
    checkNotSandboxed(this.#internals)
    const db = this.#db
    return this.#limit.apply((timeoutMillis) => {
      // A serializable reader could make writers fail, so the server's default level is not left to apply.
      const work = (): Promise<Result> =>
        db.runTransaction(queries, { isolation: 'read committed', timeoutMillis })
      return outside(() => db.run(work, { ...this.#options, settings }))
    })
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
