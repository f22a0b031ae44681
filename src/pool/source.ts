import type pg from 'pg'
import { isPromise } from '../errors.js'
import type { Client, SocketFactory } from '../wire/pg-private.js'

/** What a function source gives. `connection` needs no more than `query(text, values?, callback)`. */
export interface CustomConnection {
  connection: { query(...args: never[]): unknown }
  /** Called once, with an error if the connection must not be used again. */
  release(error?: Error): unknown
}

/** Where connections come from: a connection string, a pool's config, a pool, or a function. */
export type Source =
  string | pg.PoolConfig | pg.Pool | (() => CustomConnection | PromiseLike<CustomConnection>)

export type Release = (error?: Error) => void
export type CheckedOut = (error: unknown, client?: Client, release?: Release) => void

/** A source that is ready for use, whichever kind it is. */
export interface OpenSource {
  readonly max: number
  /** The `pg.Pool` behind it, if there is one. */
  readonly pgPool: pg.Pool | undefined
  /** The `stream` option of its clients, if it is known. A cancel request needs a socket of the same kind. */
  readonly socketFactory: SocketFactory | undefined
  /** Whether a busy connection may go from one holder to the next without the source seeing it. */
  readonly ageless: boolean
  /** Whether the client was opened for this checkout, and so needs no ping. */
  isNew(client: Client): boolean
  /** May throw, or call back synchronously. */
  checkOut(done: CheckedOut): void
  /** A connection that takes no slot in the pool, where the source allows that. */
  openAside(): Promise<CustomConnection>
  end(): Promise<void>
}

export interface SourceOptions {
  readonly connectTimeoutMillis: number
  readonly report: (error: unknown) => void
}

export function isSource(value: unknown): value is Source {
  if (typeof value === 'object') return value !== null && !Array.isArray(value) && !isPromise(value)
  return typeof value === 'function' || (typeof value === 'string' && value !== '')
}
