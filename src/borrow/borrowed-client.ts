import { EventEmitter } from 'node:events'
import pg from 'pg'
import { nextTick } from '../timers.js'
import type { Connection, Watcher } from '../wire/connection.js'
import { giveTypes, plainMembersOf, processIdOf, typesOf, type Client } from '../wire/pg-private.js'
import { Statement, type Listener } from '../wire/statement.js'
import { isSubmittable, Streamer, textOf, type Submittable } from '../wire/streamer.js'
import { capture } from '../session/als-context.js'
import { CopyOutGuard } from './copy-out-guard.js'

/** Where a borrowed client's statements go. */
export interface ClientBackend {
  /** The connection behind it, while there is one. */
  readonly connection: Connection | undefined
  readonly status: Connection['status']
  query(statement: Statement): Promise<unknown>
  release(error?: unknown): void
}

export type Callback = (error: unknown, result?: unknown) => void
type Parser = (value: string) => unknown

const STATUS_LETTERS = { idle: 'I', 'in transaction': 'T', failed: 'E' } as const

/** Calls back in the caller's context, and outside the promise so that a throw there is not swallowed. */
export function callBack(promise: Promise<unknown>, callback: Callback): void {
  promise.then(
    (result) => nextTick(callback, null, result),
    (error) => nextTick(callback, error),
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
  const statement = new Statement(textOf(submittable))
  const streamer = (statement.streamer = new Streamer(submittable, capture()))
  callBack(run(statement), (error) => (error === null ? streamer.succeed() : streamer.fail(error)))
  return submittable
}

/** What a borrower holds in place of the `pg` client, so that nothing reaches it after `release`. */
export class BorrowedClient extends EventEmitter implements Watcher {
  readonly escapeIdentifier = pg.escapeIdentifier
  readonly escapeLiteral = pg.escapeLiteral
  readonly #backend: ClientBackend
  readonly #inScope = capture()
  #parsers: Map<string, Parser> | undefined
  #copyOut: CopyOutGuard | undefined

  constructor(backend: ClientBackend) {
    super()
    this.#backend = backend
  }

  /** Copies the real client's plain members. They are not enumerable, since a config may hold secrets. */
  static showMembers(borrowed: BorrowedClient, real: Client): void {
    for (const name of plainMembersOf(real)) {
      if (name in borrowed) continue
      const value: unknown = Reflect.get(real, name)
      Object.defineProperty(borrowed, name, { value, writable: true, configurable: true })
    }
  }

  /** A second call does nothing. With an error, the connection is never lent again. */
  release = (error?: unknown): void => this.#backend.release(error || this.#copyOut?.abandoned)

  query(...args: unknown[]): unknown {
    return queryAsPg(args, (statement) => this.send(statement))
  }

  send(statement: Statement): Promise<unknown> {
    const sent = this.#parsers && !statement.streamer ? this.#withParsers(statement) : statement
    if (this.#parsers && sent.streamer) giveTypes(sent.streamer.submittable, this.#types())
    sent.listener = this.heard
    const result = this.#backend.query(sent)
    if (sent.streamer) this.#copyOut = CopyOutGuard.of(sent.streamer.submittable, result) ?? this.#copyOut
    return result
  }

  end(callback?: () => void): Promise<void> | undefined {
    this.#backend.release(new Error('Connection terminated'))
    return callback ? void nextTick(callback) : Promise.resolve()
  }

  /** Lasts until `release`: the pooled client serves other requests too. */
  setTypeParser(oid: number, format: string | Parser, parser?: Parser): void {
    this.#parsers ??= new Map()
    if (typeof format === 'function') this.#parsers.set(`${oid} text`, format)
    else this.#parsers.set(`${oid} ${format}`, parser!)
  }

  getTypeParser(oid: number, format = 'text'): Parser {
    const types = typesOf(this.#client)
    return this.#parsers?.get(`${oid} ${format}`) ?? types.getTypeParser(oid, format)
  }

  getTransactionStatus(): 'I' | 'T' | 'E' {
    return STATUS_LETTERS[this.#backend.status]
  }

  get processID(): number | undefined {
    return processIdOf(this.#client)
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

  get #client(): (Client & { user?: string; database?: string }) | undefined {
    return this.#backend.connection?.client
  }

  /** An error that nobody listens for is not thrown: the next query reports it. */
  #tell(event: string, ...args: unknown[]): void {
    this.#inScope(() => nextTick(() => this.listenerCount(event) > 0 && this.emit(event, ...args)))
  }

  #withParsers({ text, values, config }: Statement): Statement {
    return new Statement(text, values, { ...config, types: config?.types ?? this.#types(), text })
  }

  #types(): pg.CustomTypesConfig {
    return {
      getTypeParser: (oid: number, format?: string) => this.getTypeParser(oid, format),
    }
  }
}
