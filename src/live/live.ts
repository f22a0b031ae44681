import { createHash } from 'node:crypto'
import type pg from 'pg'
import { checkOptions, rules } from '../options.js'
import type { Query } from '../query/query.js'
import { scan } from '../scanner/scan.js'
import { watchLimits } from '../session/deadline.js'
import { internalsOf } from '../session/runtime.js'
import type { Database } from '../types.js'
import { encodeValue } from '../wire/pg-private.js'
import { LiveQuery, type Consumer, type Question } from './live-query.js'
import { DEFAULT_POLL_MILLIS } from './poller.js'
import { copy, same } from './rows.js'

export interface LiveOptions {
  /** Ends the loop, which throws the signal's reason. So does an abort of the session that called `live`. */
  signal?: AbortSignal | undefined
  /** The time between two looks at the change table. Default 50. */
  pollMillis?: number | undefined
}

const liveRules = { signal: rules.signal, pollMillis: rules.positiveMillis }

/** Tells apart queries that differ only in their `types`. */
const parserIds = new WeakMap<object, number>()
let lastParserId = 0

/** Takes the query and the identity as they are now, so that later changes to either do not matter. */
function questionOf(db: Database, given: Query, requireSession: boolean): Question {
  const config = (typeof given === 'string' ? { text: given } : given) as Partial<
    pg.QueryArrayConfig<unknown[]>
  >
  const { text, values = [], rowMode, types } = config ?? {}
  if (typeof text !== 'string' || !Array.isArray(values)) {
    throw new TypeError('live: the query must be a string, or an object with its text and an array of values')
  }
  if (scan(text).commands.length !== 1) throw new TypeError('live: the query must be a single statement')
  const encoded = values.map((value) => copy(encodeValue(value)))
  if (types && !parserIds.has(types)) parserIds.set(types, ++lastParserId)

  const identity = db.session?.identity ?? {}
  const sessionMissing = requireSession && !db.session
  const parts = [text, encoded, rowMode, types && parserIds.get(types), identity, sessionMissing]
  const key = createHash('sha256').update(JSON.stringify(parts)).digest('base64')
  const query = { text, values: encoded, ...(rowMode && { rowMode }), ...(types && { types }) }
  return { key, query, identity, sessionMissing }
}

/** One loop: unstarted -> open -> closed. It keeps only the latest rows for a caller who is busy. */
class Loop<Row> implements Consumer {
  readonly pollMillis: number
  served = false

  readonly #db: Database
  readonly #question: Question
  readonly #signals: (AbortSignal | undefined)[]
  #state: 'unstarted' | 'open' | 'closed' = 'unstarted'
  #query: LiveQuery | undefined
  #stopListening: (() => void)[] = []
  #yielded: readonly unknown[] | undefined
  #latest: readonly unknown[] | undefined
  /** Thrown once, by the next `next`. */
  #failure: { error: unknown } | undefined
  readonly #waiting: (() => void)[] = []
  #left: Promise<void> | undefined

  constructor(db: Database, question: Question, options: LiveOptions | undefined) {
    this.#db = db
    this.#question = question
    this.#signals = [options?.signal, db.session?.signal]
    this.pollMillis = options?.pollMillis ?? DEFAULT_POLL_MILLIS
  }

  offer(rows: readonly unknown[]): void {
    if (this.#state !== 'open') return
    this.served = true
    this.#latest = same(rows, this.#yielded) ? undefined : rows
    this.#wake()
  }

  close(failure?: { error: unknown }): void {
    if (this.#state === 'closed') return
    this.#state = 'closed'
    this.#failure = failure
    this.#latest = this.#yielded = undefined
    for (const stop of this.#stopListening) stop()
    this.#left = this.#query?.leave(this)
    this.#wake()
  }

  async next(): Promise<IteratorResult<Row[], undefined>> {
    if (this.#state === 'unstarted') this.#start()
    while (this.#state === 'open' && !this.#latest)
      await new Promise<void>((wake) => this.#waiting.push(wake))
    if (this.#latest) {
      this.#yielded = this.#latest
      this.#latest = undefined
      return { done: false, value: copy(this.#yielded) as Row[] }
    }
    const failure = this.#failure
    const end = await this.return()
    if (failure) throw failure.error
    return end
  }

  async return(): Promise<IteratorResult<Row[], undefined>> {
    this.close()
    this.#failure = undefined
    await this.#left
    return { done: true, value: undefined }
  }

  #start(): void {
    this.#state = 'open'
    try {
      for (const signal of this.#signals) {
        signal?.throwIfAborted()
        if (signal)
          this.#stopListening.push(watchLimits('session', { signal }, (error) => this.close({ error })))
      }
      this.#query = LiveQuery.join(this.#db, this.#question, this)
    } catch (error) {
      this.close({ error })
    }
  }

  #wake(): void {
    for (const wake of this.#waiting.splice(0)) wake()
  }
}

/**
 * Yields the query's rows, and again whenever they differ. Each run is read-only, in a new session with the
 * identity that called `live`. The loop ends when the Database does.
 *
 * @example
 * for await (const rows of live(db, sql`SELECT * FROM orders WHERE NOT paid`, { signal })) send(rows)
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- Rows are untyped unless the caller types them.
export function live<Row = any>(
  db: Database,
  query: Query,
  options?: LiveOptions,
): AsyncIterableIterator<Row[]> {
  const { requireSession } = internalsOf('live', db)
  checkOptions('live', options, liveRules)
  const loop = new Loop<Row>(db, questionOf(db, query, requireSession), options)
  const iterator: AsyncIterableIterator<Row[]> = {
    next: () => loop.next(),
    return: () => loop.return(),
    [Symbol.asyncIterator]: () => iterator,
  }
  return iterator
}
