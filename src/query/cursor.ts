import type pg from 'pg'
import { checkOptions, rules } from '../options.js'
import { Statement } from '../wire/statement.js'
import { capture } from '../session/als-context.js'
import type { Runtime } from '../session/runtime.js'
import type { Query } from './query.js'
import { withClient, type Lent } from './with-client.js'

export interface CursorOptions {
  /** Rows fetched at a time. Default 1,000. */
  batchSize?: number | undefined
}

type Open = () => Promise<Lent>

/** The most that FETCH takes. */
const MAX_BATCH_SIZE = 2 ** 31 - 1
/** A smaller batch is too quickly made for a head start to matter. */
const MIN_SPLIT_SIZE = 500
let lastId = 0

/**
 * FETCH makes all its rows before it sends one. So a large batch is asked for in two parts, in one round
 * trip: the server makes the second while Node parses the first.
 */
function fetchCounts(size: number): number[] {
  const head = Math.floor(size / 4)
  return size < MIN_SPLIT_SIZE ? [size] : [head, size - head]
}

function rowsOf<Row>(answer: pg.QueryResult | pg.QueryResult[], commands: number): Row[] {
  const results = [answer].flat()
  if (results.length !== commands) {
    throw new TypeError(
      `cursor: the connection answered ${commands} commands with ${results.length} results, so rows would be lost. ` +
        `Have its query() give what pg gives, or use a batchSize below ${MIN_SPLIT_SIZE}.`,
    )
  }
  return (commands === 1 ? results[0]!.rows : results[0]!.rows.concat(results[1]!.rows)) as Row[]
}

/**
 * The rows of a cursor on the server, a batch at a time. It uses DECLARE and FETCH, not a protocol-level
 * portal, because those let other statements use the connection in between.
 */
async function* batches<Row>(open: Open, statement: Statement, size: number): AsyncGenerator<Row[], void> {
  const { client, inTransaction, isOrdinary } = await open()
  const name = `pg_ambient_cursor_${++lastId}`
  const { rowMode, types } = statement.config ?? {}
  let state: 'unopened' | 'open' | 'failed' = 'unopened'
  const run = (query: unknown, values?: unknown[]): Promise<pg.QueryResult> =>
    (client.query(query, values) as Promise<pg.QueryResult>).catch((error) => {
      state = 'failed'
      throw error
    })
  let ahead: Promise<pg.QueryResult> | undefined
  const close = async (): Promise<void> => {
    state = 'unopened'
    await run(inTransaction ? `CLOSE ${name}` : 'COMMIT')
  }
  const leave = async (): Promise<void> => {
    // If this fails, so has the caller's transaction, which will say so.
    if (inTransaction) return state === 'open' ? close().catch(() => {}) : undefined
    // What the query wrote stands only if all goes well here, so a failure must reach the loop.
    await ahead
    if (state === 'open') await close()
  }

  try {
    if (!inTransaction) await run('BEGIN')
    const declare = `DECLARE ${name} NO SCROLL CURSOR FOR `
    await run(declare + statement.scan.commands[0]!.text, statement.encoded).catch(
      (error: { position?: string }) => {
        // The server counts from the start of our prefix, and the caller from the start of its own text.
        if (error?.position) error.position = String(Math.max(1, Number(error.position) - declare.length))
        throw error
      },
    )
    state = 'open'
    // A custom connection may answer two commands with one result.
    const counts = isOrdinary() ? fetchCounts(size) : [size]
    const text = counts.map((count) => `FETCH ${count} FROM ${name}`).join('; ')
    const fetch = (): Promise<pg.QueryResult> => run({ text, rowMode, types })
    for (let fetched = 1, more = true; more; fetched++) {
      const rows = rowsOf<Row>(await (ahead ?? fetch()), counts.length)
      more = rows.length === size
      // The server makes the next batch while this one is read. Not in a transaction, which an error in
      // rows that nobody wanted would abort, nor for a loop that may only want the first few.
      ahead = more && !inTransaction && fetched > 1 ? fetch() : undefined
      ahead?.catch(() => {})
      if (!more) {
        await close()
        client.release()
      }
      if (rows.length > 0) yield rows
    }
  } finally {
    await leave().finally(client.release)
  }
}

/** Flattens batches at one promise a row, where a generator would take three. */
class Rows<Row> implements AsyncIterator<Row, undefined> {
  readonly #batches: AsyncGenerator<Row[], void>
  #rows: Row[] = []
  #at = 0
  #fetching: Promise<boolean> | undefined

  constructor(source: AsyncGenerator<Row[], void>) {
    this.#batches = source
  }

  next(): Promise<IteratorResult<Row, undefined>> {
    if (this.#at < this.#rows.length) return Promise.resolve({ done: false, value: this.#rows[this.#at++]! })
    return (this.#fetching ??= this.#fetch()).then((more) =>
      more ? this.next() : { done: true, value: undefined },
    )
  }

  async return(): Promise<IteratorResult<Row, undefined>> {
    await this.#batches.return()
    this.#rows = []
    return { done: true, value: undefined }
  }

  async #fetch(): Promise<boolean> {
    try {
      const batch = await this.#batches.next()
      this.#rows = batch.done ? [] : batch.value
      this.#at = 0
      return !batch.done
    } finally {
      this.#fetching = undefined
    }
  }
}

export function cursor<Row>(runtime: Runtime, query: Query, options?: CursorOptions): AsyncIterable<Row> {
  if (Array.isArray(options) && !Array.isArray(query)) {
    throw new TypeError(
      'cursor: the options must be an object, and come second. Give the values as db.cursor({ text, values }), or use the sql tag.',
    )
  }
  const statement = Statement.from(query)
  checkOptions('cursor', options, { batchSize: rules.positiveCount })
  if (statement.scan.commands.length !== 1)
    throw new TypeError('cursor: the query must be a single statement')
  const size = Math.min(options?.batchSize ?? 1000, MAX_BATCH_SIZE)
  const inOwnScope = capture()
  const open: Open = () => inOwnScope(() => withClient(runtime, (lent) => lent))
  return { [Symbol.asyncIterator]: () => new Rows(batches<Row>(open, statement, size)) }
}
