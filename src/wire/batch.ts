import type pg from 'pg'
import { isServerError, PreparedStatementLost } from '../errors.js'
import { copyFields, preparedTextOf, Result, typesOf, type Client, type Protocol } from './pg-private.js'
import { messages } from './messages.js'
import type { Prepared, PreparedCache } from './prepared-cache.js'
import type { Statement } from './statement.js'

/** The most statements in one batch. Below the prepared cache's size, so a batch never evicts its own. */
export const BATCH_SIZE = 128

/** Whether the extended protocol gives this statement the result that `pg` would get for it. A named one needs `client`. */
export function canBatch(statement: Statement, client?: Client): boolean {
  const { config, scan } = statement
  if (statement.streams || scan.commands.length !== 1) return false
  if (scan.hasParameters && !statement.encoded?.length) return false
  if (!config) return true
  if (config.rows || config.portal || config.query_timeout || Array.isArray(config.types)) return false
  if (typeof (config.name ?? '') !== 'string') return false
  if (!config.name) return true
  return client !== undefined && (preparedTextOf(client, config.name) ?? statement.text) === statement.text
}

export function isOurControl({ ours, scan }: Statement): boolean {
  return ours && scan.hasControl
}

/** Whether the error says that a statement kept by `prepare: true` must be prepared again. */
export function isStale(error: unknown): boolean {
  return (
    error instanceof PreparedStatementLost ||
    (isServerError(error) && error.code === '0A000' && error.routine === 'RevalidateCachedQuery')
  )
}

/**
 * A `pg` Submittable that sends several statements at once, with one Sync. After an error the
 * server skips the rest, which keep the answer `'none'`.
 */
export class Batch {
  /** `pg` wraps it to stop its `query_timeout` timer. Older versions need it to exist. */
  callback: () => void = nothing
  readonly #statements: Statement[]
  readonly #client: Client
  readonly #cache: PreparedCache | undefined
  readonly #finished: (error?: unknown) => void
  #prepared: (Prepared | undefined)[] | undefined
  #index = 0
  #result: Result | undefined
  #parserError: { error: unknown } | undefined
  /** Whether a statement that we had prepared earlier turned out stale. */
  stale = false
  /** How many of its statements the server has bound. An error in the next one came before it ran. */
  bound = 0

  constructor(
    statements: Statement[],
    client: Client,
    cache: PreparedCache | undefined,
    finished: (error?: unknown) => void,
  ) {
    this.#statements = statements
    this.#client = client
    this.#cache = cache
    this.#finished = finished
  }

  /** The statement being answered. Past the end, the last: its implicit commit can still fail. */
  get current(): Statement {
    return this.#statements[Math.min(this.#index, this.#statements.length - 1)]!
  }

  // `pg` reads these two at each ParseComplete, to remember the caller's named statements.
  get name(): string | undefined {
    return this.current.config?.name
  }

  get text(): string {
    return this.current.text
  }

  submit(protocol: Protocol): void {
    const [first] = this.#statements
    messages.reset()
    if (this.#statements.length === 1 && isOurControl(first!)) messages.query(first!.text)
    else this.#writeAll()
    const bytes = messages.take()
    if (protocol.stream.writable) protocol.stream.write(bytes)
  }

  handleRowDescription(message: { fields: pg.FieldDef[] }): void {
    this.#startResult(message.fields)
  }

  handleDataRow(message: { fields: unknown[] }): void {
    if (this.#parserError || this.current.ours) return
    const result = this.#result ?? this.#startResult()
    try {
      result.rows.push(result.parseRow(message.fields))
    } catch (error) {
      this.#parserError = { error }
    }
  }

  handleCommandComplete(message: { text: string }): void {
    const statement = this.current
    const prepared = this.#prepared?.[this.#index]
    if (statement.ours) {
      this.#succeed(statement, { command: message.text })
      if (prepared) prepared.fields = []
    } else {
      const result = this.#result ?? this.#startResult()
      result.addCommandComplete(message)
      if (prepared) prepared.fields ??= copyFields(result.fields)
      if (this.#parserError) statement.record('error', this.#parserError.error)
      else this.#succeed(statement, result)
    }
    this.#result = this.#parserError = undefined
    this.#index++
  }

  handleEmptyQuery(): void {
    this.handleCommandComplete({ text: ' ' })
  }

  handleError(error: unknown): void {
    this.callback()
    this.current.record('error', this.#prepared?.[this.#index]?.fields ? this.#failedPrepared(error) : error)
    this.#finished(error)
  }

  handleReadyForQuery(): void {
    this.callback()
    this.#finished()
  }

  #succeed(statement: Statement, result: unknown): void {
    if (statement.commits) statement.recordCommitted(result)
    else statement.record('result', result)
  }

  #writeAll(): void {
    const statements = this.#statements
    const cache = this.#cache
    if (cache) {
      const now = Date.now()
      this.#prepared = []
      for (const statement of statements) {
        this.#prepared.push(isWorthPreparing(statement, this.#client) ? cache.use(statement, now) : undefined)
      }
      for (const name of cache.takeEvicted()) messages.closeStatement(name)
    }
    let parsed: Set<string> | undefined
    for (let index = 0; index < statements.length; index++) {
      const { text, config, encoded, ours } = statements[index]!
      const prepared = this.#prepared?.[index]
      const name = prepared?.name ?? config?.name ?? ''
      const known = prepared ? prepared.fields : name && preparedTextOf(this.#client, name)
      if (!known && !parsed?.has(name)) {
        // An earlier attempt may have parsed it and then failed. Closing an unknown name is no error.
        if (prepared) messages.closeStatement(name)
        messages.parse(name, text)
        if (name) (parsed ??= new Set()).add(name)
      }
      // `pg` sends a statement without values as a simple query, whose results are always text.
      const extended = name !== '' || Boolean(encoded?.length) || config?.queryMode === 'extended'
      messages.bind(name, encoded, extended && Boolean(config?.binary || this.#client.binary))
      if (!prepared?.fields && !ours) messages.describePortal()
      messages.execute()
    }
    messages.sync()
  }

  #startResult(described?: pg.FieldDef[]): Result {
    const { config } = this.current
    const result = new Result(config?.rowMode, config?.types ?? typesOf(this.#client))
    const remembered = this.#prepared?.[this.#index]?.fields
    const fields = described ?? (remembered?.length ? copyFields(remembered) : undefined)
    try {
      if (fields) result.addFields(fields)
    } catch (error) {
      this.#parserError = { error }
    }
    return (this.#result = result)
  }

  #failedPrepared(error: unknown): unknown {
    if (!isServerError(error)) return error
    // A function that the statement calls can raise the same errors, and by then it may have had effects.
    const beforeRunning = this.bound <= this.#index
    const lost = beforeRunning && error.code === '26000' && error.routine === 'FetchPreparedStatement'
    // The server reports a parameter's type that has been dropped as an internal error.
    this.stale = lost || (beforeRunning && (isStale(error) || error.code === 'XX000'))
    // One change to a table outdates many statements: starting afresh fails a connection only once.
    if (this.stale) this.#cache!.clear()
    // The parameter types were fixed when it was parsed, and may be what no longer fits.
    else if ((beforeRunning ? /^(42|22|23)/ : /^(42|22)/).test(error.code))
      this.#cache!.evict(this.#prepared![this.#index]!.key)
    if (!lost) return error
    return new PreparedStatementLost(
      'The server lost a prepared statement, after DISCARD ALL or behind a pooler such as PgBouncer in ' +
        'transaction mode. Behind such a pooler, set the option prepare to false.',
      { cause: error },
    )
  }
}

/** Whether it may well come again, and its text alone decides how it is parsed and its rows described. */
function isWorthPreparing({ config, encoded, scan, ours, recoverable }: Statement, client: Client): boolean {
  const { verb } = scan.commands[0]!
  // What ends a transaction or undoes a savepoint must work whatever the server has lost.
  if (ours && scan.hasControl)
    return recoverable || verb === 'begin' || verb === 'savepoint' || verb === 'release'
  if (!encoded?.length || client.binary || verb === 'declare') return false
  return !config || !(config.name || config.binary)
}

function nothing(): void {}
