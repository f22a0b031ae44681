import type { Client } from './pg-private.js'
import type { Listener, Statement } from './statement.js'
import type { Status } from './status.js'

/**
 * How long a healthy server may take over something quick: a ping, a rollback or a cancel. The limits on a replica's
 * connecting and silence, on a question asked aside and on closing a borrower's forgotten cursor are measured by it too.
 */
export const PATIENCE_MILLIS = 3000

/** A connection to the server, or a test sandbox's stand-in for one. */
export interface Connection {
  readonly id: number
  readonly client: Client
  readonly status: Status
  /** Why it can no longer be used. */
  readonly lost: Error | undefined
  /** The `prepare` option of the Database that has it now. Several may share one source. */
  prepares?: boolean
  /** Whether statements that are sent together go in one batch. */
  readonly batches: boolean
  /** The texts of which the server is running one, or else the one that it ran last. */
  readonly latestTexts?: string[]
  /** Hears notices, notifications and the loss of the connection, until it goes back to the pool. */
  watcher: Watcher | undefined
  /**
   * Runs the statements in order, up to the first that fails, and records each answer. Only one call may
   * be under way, and `done` is never called synchronously. With `promptly`, the connection is closed if
   * the server does not answer within `PATIENCE_MILLIS`.
   */
  send(statements: Statement[], done: () => void, promptly?: boolean): void
  /**
   * Gives the current `send` `PATIENCE_MILLIS` to end, and closes the connection if it does not.
   * With `cancel`, the server is asked to stop the statement.
   */
  interrupt(reason: unknown, cancel: boolean): void
  destroy(reason: Error): void
}

export interface Watcher {
  readonly heard: Listener
  lost(error: Error): void
}
