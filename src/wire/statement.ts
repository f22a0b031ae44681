import type pg from 'pg'
import type { DiagnosticsEvents } from '../diagnostics.js'
import { trace } from '../diagnostics.js'
import { isError } from '../errors.js'
import { scan, type Scan } from '../scanner/scan.js'
import type { Encoded } from './messages.js'
import { encodeValue } from './pg-private.js'
import type { Streamer } from './streamer.js'

/** A query config, with the fields that `pg` reads but does not declare. */
export interface Config extends pg.QueryConfig<unknown[]> {
  rowMode?: 'array'
  binary?: boolean
  rows?: number
  portal?: string
  queryMode?: 'extended'
  query_timeout?: number
}

/** The protocol counts a statement's parameters in 16 bits. */
const MAX_PARAMETERS = 65_535

/** Hears the notices that a statement raises. */
export type Listener = (event: 'notice' | 'notification', message: unknown) => void

/**
 * One thing to send: a caller's query or a control statement of ours. A connection writes `answer`;
 * whoever sent it decides when the caller hears of that, through `settle`.
 */
export class Statement {
  readonly text: string
  readonly scan: Scan
  readonly values: unknown[] | undefined
  /** `values` as they go on the wire, taken at the call so that later changes to them do not matter. */
  readonly encoded: Encoded[] | undefined
  readonly config: Config | undefined
  /** Set for a Submittable, which speaks the protocol itself. */
  streamer: Streamer | undefined
  listener: Listener | undefined
  event: DiagnosticsEvents['statement'] | undefined
  /** Whether we made it, rather than a caller. */
  ours = false
  /** The settings that may change how the server parses it. A prepared copy serves only the same ones. */
  parsedUnder = ''
  /** When it began to wait for its turn in a transaction. */
  since = 0
  /** Whether it is a borrower's, on a connection where the borrower may begin and end transactions. */
  mayControl = false
  /** Whether it is a control statement whose sender can recover if the server has lost its prepared copy. */
  recoverable = false
  /** Whether it has been handed to a client. */
  sent = false
  /** Set beside an error that does not show whether the server ran the statement to its end. */
  mayHaveRun = false

  /** `'none'` also after the server skipped it because of an error before it. */
  answer: 'none' | 'result' | 'error' = 'none'
  /** The result or the error. */
  reply: unknown

  #committed = false
  #aborted: { reason: unknown } | undefined
  #resolve: ((result: never) => void) | undefined
  #reject: ((error: unknown) => void) | undefined

  constructor(text: string, values?: unknown[], config?: Config) {
    this.text = text
    this.scan = scan(text)
    this.values = values
    this.encoded = values?.map(encodeValue)
    this.config = config
  }

  /** Reads the arguments of `query()`. Throws if they are malformed or a value cannot be serialised. */
  static from(query: unknown, values?: unknown): Statement {
    if (Array.isArray(query) && 'raw' in query) {
      throw new TypeError(
        'A query method is not a template tag. Pass it the sql tag: db.one(sql`SELECT ...`)',
      )
    }
    const config = typeof query === 'object' && query !== null ? copyConfig(query as Config) : undefined
    const text = config ? (config.text ?? (typeof config.name === 'string' ? '' : undefined)) : query
    if (typeof text !== 'string') {
      throw new TypeError('A query must be a string, or an object with its text or its name')
    }
    const given = values ?? config?.values ?? undefined
    if (given !== undefined && !Array.isArray(given)) throw new TypeError('Query values must be an array')
    if (given && given.length > MAX_PARAMETERS) {
      throw new RangeError(
        `The query has ${given.length} parameters, and PostgreSQL takes at most 65,535. ` +
          'Send fewer rows at a time, or pass one array for each column to unnest().',
      )
    }
    return new Statement(text, given as unknown[] | undefined, config)
  }

  static control(text: string, values?: unknown[]): Statement {
    const statement = new Statement(text, values)
    statement.ours = true
    return statement
  }

  /** Whether it may last for as long as the caller's code likes, rather than as the server needs. */
  get streams(): boolean {
    return this.streamer !== undefined || this.scan.hasCopy
  }

  /** Whether its last command makes a transaction's work durable, or settles a prepared transaction. */
  get commits(): boolean {
    const last = this.scan.hasControl ? this.scan.commands.at(-1)! : undefined
    const kind = last?.control?.kind
    return kind === 'commit' || (kind === 'other' && /^(commit|end|prepare|rollback)$/.test(last!.verb))
  }

  /** A later answer replaces an earlier one, since a statement can still fail at its implicit commit. */
  record(answer: 'result' | 'error' | 'none', reply?: unknown): void {
    if (this.#committed && answer === 'error') return
    this.#committed = false
    this.answer = answer
    this.reply = reply
  }

  /** Records the result of a statement that the server has committed. No later error replaces it. */
  recordCommitted(result: unknown): void {
    this.record('result', result)
    this.#committed = true
  }

  /** Call it once, before the statement is sent. */
  promise<Result = pg.QueryResult>(): Promise<Result> {
    return new Promise<Result>((resolve, reject) => {
      this.#resolve = resolve
      this.#reject = reject
    })
  }

  /** Tells the caller the recorded answer. Only the first telling counts. */
  settle(): void {
    const resolve = this.#resolve
    if (!resolve) return
    if (this.#aborted) return this.fail(this.#aborted.reason)
    if (this.answer === 'error') {
      this.#finish(this.reply)
      resolve(rejectWithCallerStack(this.reply) as never)
    } else {
      if (this.event) this.event.rowCount = (this.reply as pg.QueryResult | undefined)?.rowCount ?? null
      this.#finish()
      resolve(this.reply as never)
    }
  }

  /** Tells the caller that its connection failed or never came. */
  reject(error: unknown): void {
    this.record('error', error)
    this.settle()
  }

  /** Fails a statement that is running. A Submittable is told only once the server has let go of it. */
  abort(reason: unknown): void {
    if (this.streamer) this.#aborted ??= { reason }
    else this.fail(reason)
  }

  /** Tells the caller of an error that is not this statement's own. */
  fail(error: unknown): void {
    const reject = this.#reject
    if (!reject) return
    this.#finish(error)
    reject(error)
  }

  #finish(error?: unknown): void {
    this.#resolve = this.#reject = undefined
    if (this.event) trace.statement.end(this.event, error)
  }
}

/** The caller may change its config after the call, and what is sent must be what was scanned. */
function copyConfig(given: Config): Config {
  const { text, values, name, rowMode, types, binary, rows, portal, queryMode, query_timeout } = given
  // In a protocol message, what follows a NUL in a name would be read as the statement's text.
  if (name?.includes?.('\0') || portal?.includes?.('\0')) {
    throw new TypeError("A query's name and portal cannot hold a NUL character")
  }
  return { text, values, name, rowMode, types, binary, rows, portal, queryMode, query_timeout }
}

/**
 * An error from the socket has a stack that ends there. Once the caller's promise follows this one,
 * V8 can trace through it to the `await`. Statements that succeed pay nothing for it.
 */
export async function rejectWithCallerStack(error: unknown): Promise<never> {
  await Promise.resolve()
  await Promise.resolve()
  if (isError(error) && Object.isExtensible(error)) Error.captureStackTrace(error, rejectWithCallerStack)
  throw error
}
