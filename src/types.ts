import type { Readable, Writable } from 'node:stream'
import type pg from 'pg'
import type { BorrowedConnection } from './borrow/borrow.js'
import type { Session } from './atomic/current.js'
import type { TransactionOptions } from './atomic/options.js'
import type { PoolStats } from './pool/pool.js'
import type { CursorOptions } from './query/cursor.js'
import type { Column } from './query/describe.js'
import type { ListenOptions, Subscription } from './query/listen.js'
import type { Query } from './query/query.js'
import type { Identity } from './session/identity.js'
import type { SessionOptions } from './session/options.js'

export type { Identity, Session, SessionOptions, TransactionOptions }

type AnySettings = NonNullable<Identity['settings']>
/** Holds settings to string values. Unlike `Record<string, string>`, it lets an interface type in. */
type StringValues<Settings> = { readonly [Name in keyof Settings]: string }

/* eslint-disable @typescript-eslint/no-explicit-any -- Rows are untyped unless the caller types them, as in pg. */

/** A pool, and the sessions and transactions that share it. Its methods work when destructured. */
export interface Database extends AsyncDisposable {
  /** Runs `fn` in a new session that inherits nothing. The session ends when `fn` settles. */
  readonly run: <T, S extends StringValues<S> = AnySettings>(
    fn: () => T,
    options?: SessionOptions & { readonly settings?: S | undefined },
  ) => Promise<Awaited<T>>

  /**
   * Runs `fn` in the same session for another identity, whose settings are laid over those in force.
   * Inside a transaction, one that would change a setting rejects with `NestedTransaction`.
   */
  readonly runAs: <T, S extends StringValues<S> = AnySettings>(
    identity: Identity & { readonly settings?: S | undefined },
    fn: () => T,
  ) => Promise<Awaited<T>>

  /** The current session, or `undefined` outside any. */
  readonly session: Session | undefined

  /** As `pg`'s `query`, in the current transaction if there is one. Refuses `BEGIN`, `COMMIT` and their like. */
  readonly query: {
    <Row extends any[] = any[]>(
      query: pg.QueryArrayConfig<unknown[]>,
      values?: readonly unknown[],
    ): Promise<pg.QueryArrayResult<Row>>
    <Row extends pg.QueryResultRow = any>(
      query: Query,
      values?: readonly unknown[],
    ): Promise<pg.QueryResult<Row>>
  }

  /** The query's only row. Any other count rejects with `UnexpectedRowCount`. */
  readonly one: <Row = any>(query: Query, values?: readonly unknown[]) => Promise<Row>
  /** The query's only row, or `null`. More than one rejects with `UnexpectedRowCount`. */
  readonly oneOrNone: <Row = any>(query: Query, values?: readonly unknown[]) => Promise<Row | null>
  /** The query's rows. None rejects with `UnexpectedRowCount`. */
  readonly many: <Row = any>(query: Query, values?: readonly unknown[]) => Promise<Row[]>
  /** The query's rows, however many. */
  readonly any: <Row = any>(query: Query, values?: readonly unknown[]) => Promise<Row[]>
  /** Runs a query that returns no rows. If it does return some, rejects with `UnexpectedRowCount`. */
  readonly none: (query: Query, values?: readonly unknown[]) => Promise<null>
  /** The names and types of the query's columns, without running it. */
  readonly describe: (query: Query) => Promise<Column[]>

  /** The query's rows, fetched in batches as they are read. Leaving the loop in any way cleans up. */
  readonly cursor: <Row = any>(query: Query, options?: CursorOptions) => AsyncIterable<Row>
  /** A stream into `COPY ... FROM STDIN`. It finishes once the rows are stored, and then has their count. */
  readonly copyFrom: (statement: Query) => Writable & { readonly rowCount: number }
  /** A stream out of `COPY ... TO STDOUT`. Once it has ended, it has the count of rows. */
  readonly copyTo: (statement: Query) => Readable & { readonly rowCount: number }

  /** Calls `handler`, each time in a new session, with every payload sent on `channel`. Needs no session. */
  readonly listen: (
    channel: string,
    handler: (payload: string) => unknown,
    options?: ListenOptions,
  ) => Promise<Subscription>
  /** Sends a notification of up to 7,999 bytes. In a transaction, it is delivered on commit. */
  readonly notify: (channel: string, payload?: string) => Promise<void>

  /** Borrows a connection, or the current transaction's. Until its release, other work there waits. */
  readonly getConnection: () => Promise<BorrowedConnection>

  /**
   * Wraps `fn` so that each call runs in a transaction, and fulfils only if that committed.
   * Inside another transaction it joins it: if `fn` then rejects, the outer one cannot commit.
   *
   * @example
   * const pay = db.transaction(async (id: number) => {
   *   await db.query(sql`UPDATE invoices SET paid = true WHERE id = ${id}`)
   * })
   * await pay(7)
   */
  readonly transaction: Wrap
  /** As `transaction`, but inside another it uses a savepoint, so that `fn` can fail alone. */
  readonly atomic: Wrap
  /** Runs `fn` now, as `transaction` would. */
  readonly runTransaction: <T>(fn: () => T, options?: TransactionOptions) => Promise<Awaited<T>>
  /** Runs `fn` now, as `atomic` would. */
  readonly runAtomic: <T>(fn: () => T, options?: TransactionOptions) => Promise<Awaited<T>>

  /** Runs `fn` once the current work has been committed, or at once outside a transaction. */
  readonly afterCommit: (fn: () => unknown) => void
  /** Runs `fn` after the transaction if the current work was undone. Outside one it never runs. */
  readonly afterRollback: (fn: () => unknown) => void
  /** Runs `fn` in the same session but outside its transaction, so on another connection. */
  readonly detach: <T>(fn: () => T) => T extends PromiseLike<infer Result> ? Promise<Result> : T

  /** A token for this session's writes. Pass it as `after` to a later session, to read them on a replica. */
  readonly position: () => Promise<string>

  /** A `pg.Pool` for other libraries. It obeys the current session and joins the current transaction. */
  readonly pool: pg.Pool
  /** The primary pool's counts. */
  readonly stats: () => PoolStats
  /**
   * Refuses new sessions, gives running ones `timeoutMillis` (default 10,000) to finish, aborts the rest
   * and closes the connections. A `pg.Pool` that was passed in stays open.
   */
  readonly end: (options?: { timeoutMillis?: number | undefined }) => Promise<void>
}

/** A function that already returns a promise keeps its exact type, generics and overloads included. */
export interface Wrap {
  <Fn extends (...args: any[]) => Promise<unknown>>(
    fn: Fn,
    options?: TransactionOptions,
  ): Promise<Awaited<ReturnType<Fn>>> extends ReturnType<Fn>
    ? Fn
    : (this: ThisParameterType<Fn>, ...args: Parameters<Fn>) => Promise<Awaited<ReturnType<Fn>>>
  <This, Args extends unknown[], Result>(
    fn: (this: This, ...args: Args) => Result,
    options?: TransactionOptions,
  ): (this: This, ...args: Args) => Promise<Awaited<Result>>
}

/** What `loadQueries` gives unless told a more exact type: a function per file, an object per folder. */
export type Queries = Record<string, any>
