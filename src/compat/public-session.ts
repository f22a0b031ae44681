import type pg from 'pg'

/** A session of pg-db-session: a domain's, a transaction's or an atomic's. */
export interface CompatSession {
  /** Borrows a connection, or takes a turn on the transaction's. */
  getConnection(): Promise<{ connection: pg.PoolClient; release: (error?: unknown) => void }>
  /** Calls `fn(...args)` in a transaction. Inside one, it just calls it. */
  transaction<Args extends unknown[], Result>(
    fn: (...args: Args) => Result,
    args?: Args,
  ): Promise<Awaited<Result>>
  /** Calls `fn(...args)` in a savepoint, and in a new transaction if there is none. */
  atomic<Args extends unknown[], Result>(fn: (...args: Args) => Result, args?: Args): Promise<Awaited<Result>>
  /** Makes this the session of `domain` too. */
  assign(domain: object): void
}
