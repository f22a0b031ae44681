import { EventEmitter } from 'node:events'
import pg from 'pg'
import type { Link, Watcher } from '../wire/connection.js'
import { Statement, type Listener } from '../wire/statement.js'
import { isSubmittable, Streamer, type Submittable } from '../wire/streamer.js'
import { capture } from '../session/als-context.js'
import { CopyOutGuard } from './copy-out-guard.js'

/** Where a borrowed client's statements go. */
export interface Route {
  /** The connection behind it, while there is one. */
  readonly link: Link | undefined
  readonly status: Link['status']
  query(statement: Statement): Promise<unknown>
  release(error?: unknown): void
}

export type Callback = (error: unknown, result?: unknown) => void
type Parser = (value: string) => unknown

const STATUS_LETTERS = { idle: 'I', 'in transaction': 'T', failed: 'E' } as const

/** Calls back in the caller's context, and outside the promise so that a throw there is not swallowed. */
export function callBack(promise: Promise<unknown>, callback: Callback): void {
  promise.then(
    (result) => process.nextTick(callback, null, result),
    (error) => process.nextTick(callback, error),
  )
}

/**
 * Serves every form of `pg`'s `query(query, values?, callback?)`: it returns a promise, nothing if given a
 * callback, or the Submittable that it was given.
 */
export function queryAsPg(args: unknown[], run: (statement: Statement) => Promise<unknown>): unknown {
  const [query, second, third] = args
  if (query === null || query === undefined)
    throw new TypeError('Client was passed a null or undefined query')
  const given = (typeof second === 'function' ? second : third) as Callback | undefined
  if (isSubmittable(query)) return submit(query, given, run)

  const callback = given ?? (query as { callback?: Callback }).callback
  if (callback && typeof callback !== 'function') throw new TypeError('callback is not a function')
  let result: Promise<unknown>
  try {
    result = run(Statement.from(query, typeof second === 'function' ? undefined : second))
  } catch (error) {
    result = Promise.reject(error)
  }
  return callback ? callBack(result, callback) : result
}

function submit(
  submittable: Submittable,
  callback: Callback | undefined,
  run: (statement: Statement) => Promise<unknown>,
): Submittable {
  if (callback) submittable.callback ??= callback
  const statement = new Statement(submittable.text ?? submittable.cursor?.text ?? '')
  const streamer = (statement.streamer = new Streamer(submittable, capture()))
  callBack(run(statement), (error) => (error === null ? streamer.succeed() : streamer.fail(error)))
  return submittable
}

/** What a borrower holds in place of the `pg` client, so that nothing reaches it after `release`. */
export class BorrowedClient extends EventEmitter implements Watcher {
  readonly escapeIdentifier = pg.escapeIdentifier
  readonly escapeLiteral = pg.escapeLiteral
  readonly #route: Route
  readonly #inScope = capture()
  #parsers: Map<string, Parser> | undefined
  #copyOut: CopyOutGuard | undefined

  constructor(route: Route) {
    super()
    this.#route = route
  }

  /** A second call does nothing. Outside a transaction, an error destroys the connection. */
  release = (error?: unknown): void => this.#route.release(error || this.#copyOut?.abandoned)

  query(...args: unknown[]): unknown {
    return queryAsPg(args, (statement) => this.send(statement))
  }

  send(statement: Statement): Promise<unknown> {
    const sent = this.#parsers && !statement.streamer ? this.#withParsers(statement) : statement
    sent.listener = this.heard
    const result = this.#route.query(sent)
    if (sent.streamer) this.#copyOut = CopyOutGuard.of(sent.streamer.submittable, result) ?? this.#copyOut
    return result
  }

  end(callback?: () => void): Promise<void> | undefined {
    this.#route.release(new Error('Connection terminated'))
    return callback ? void process.nextTick(callback) : Promise.resolve()
  }

  /** Lasts until `release`: the pooled client serves other requests too. */
  setTypeParser(oid: number, format: string | Parser, parser?: Parser): void {
    this.#parsers ??= new Map()
    if (typeof format === 'function') this.#parsers.set(`${oid} text`, format)
    else this.#parsers.set(`${oid} ${format}`, parser!)
  }

  getTypeParser(oid: number, format = 'text'): Parser {
    const types = (this.#route.link?.client._types ?? pg.types) as {
      getTypeParser(...args: unknown[]): Parser
    }
    return this.#parsers?.get(`${oid} ${format}`) ?? types.getTypeParser(oid, format)
  }

  getTransactionStatus(): 'I' | 'T' | 'E' {
    return STATUS_LETTERS[this.#route.status]
  }

  get processID(): number | undefined {
    return this.#client?.processID
  }

  get host(): string | undefined {
    return this.#client?.host
  }

  get port(): number | undefined {
    return this.#client?.port
  }

  get user(): string | undefined {
    return this.#client?.user
  }

  get database(): string | undefined {
    return this.#client?.database
  }

  readonly heard: Listener = (event, message) => {
    if (this.listenerCount(event) > 0) this.#tell(event, message)
  }

  lost(error: Error): void {
    this.#tell('error', error)
    this.#tell('end')
  }

  get #client(): (Link['client'] & { user?: string; database?: string }) | undefined {
    return this.#route.link?.client
  }

  /** An error that nobody listens for is not thrown: the next query reports it. */
  #tell(event: string, ...args: unknown[]): void {
    this.#inScope(() => process.nextTick(() => this.listenerCount(event) > 0 && this.emit(event, ...args)))
  }

  #withParsers({ text, values, config }: Statement): Statement {
    const types = { getTypeParser: (oid: number, format?: string) => this.getTypeParser(oid, format) }
    return new Statement(text, values, { types, ...config, text })
  }
}
