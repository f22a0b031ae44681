import { types } from 'node:util'

/** The base of every error that pg-ambient makes. Tell them apart by class, `name` or `code`. */
export abstract class AmbientError extends Error {
  /** A stable identifier. It never has the five-character form of a SQLSTATE. */
  abstract readonly code: string
}

/** An error that means "try again later". Express, Koa and Fastify read the status from it. */
abstract class Unavailable extends AmbientError {
  readonly status: number = 503
  readonly statusCode: number = 503
  readonly expose: boolean = false
}

/** The database was used outside `db.run` and the session middleware. */
export class NoSessionAvailable extends AmbientError {
  override readonly name: string = 'NoSessionAvailable'
  readonly code: string = 'NO_SESSION_AVAILABLE'

  constructor(
    message: string = 'There is no session here. Wrap the work in db.run(), mount the session middleware ' +
      'before it, or create the database with requireSession: false.',
    options?: ErrorOptions,
  ) {
    super(message, options)
  }
}

/** Work arrived after its transaction or atomic had ended. It was not run. */
export class TransactionClosed extends NoSessionAvailable {
  override readonly name: string = 'TransactionClosed'
  override readonly code: string = 'TRANSACTION_CLOSED'

  constructor(
    message: string = 'The transaction that this work belongs to has ended. Await the work inside the ' +
      'transaction, or move it out with db.afterCommit() or db.detach().',
    options?: ErrorOptions,
  ) {
    super(message, options)
  }
}

/** The function fulfilled, but its work could not be kept. `cause` is the error that it swallowed. */
export class TransactionAborted extends AmbientError {
  override readonly name: string = 'TransactionAborted'
  readonly code: string = 'TRANSACTION_ABORTED'
}

/** A nested transaction asked for something that only an outermost one can have. */
export class NestedTransaction extends AmbientError {
  override readonly name: string = 'NestedTransaction'
  readonly code: string = 'NESTED_TRANSACTION'
}

/** A statement such as `BEGIN` or `COMMIT` was refused before it was sent. */
export class TransactionControl extends AmbientError {
  override readonly name: string = 'TransactionControl'
  readonly code: string = 'TRANSACTION_CONTROL'
}

/** COMMIT was sent and no answer came. The transaction may or may not have committed. */
export class CommitOutcomeUnknown extends AmbientError {
  override readonly name: string = 'CommitOutcomeUnknown'
  readonly code: string = 'COMMIT_OUTCOME_UNKNOWN'
}

/** A borrowed connection was used after its `release()`. */
export class ConnectionReleased extends AmbientError {
  override readonly name: string = 'ConnectionReleased'
  readonly code: string = 'CONNECTION_RELEASED'
}

/** A borrowed connection was never released, and was taken back. The message names the borrower. */
export class ConnectionLeak extends AmbientError {
  override readonly name: string = 'ConnectionLeak'
  readonly code: string = 'CONNECTION_LEAK'
}

/** The server no longer has a statement that `prepare: true` kept on it. */
export class PreparedStatementLost extends AmbientError {
  override readonly name: string = 'PreparedStatementLost'
  readonly code: string = 'PREPARED_STATEMENT_LOST'
}

/** A query returned more or fewer rows than its result shape allows. */
export class UnexpectedRowCount extends AmbientError {
  override readonly name: string = 'UnexpectedRowCount'
  readonly code: string = 'UNEXPECTED_ROW_COUNT'
}

/** `loadQueries` cannot use a file, or its function lacks a parameter. The message names the file. */
export class QueryFileError extends AmbientError {
  override readonly name: string = 'QueryFileError'
  readonly code: string = 'QUERY_FILE_ERROR'
}

/** A session or transaction ran past its `timeoutMillis`. HTTP status 504. */
export class DeadlineExceeded extends Unavailable {
  override readonly name: string = 'DeadlineExceeded'
  readonly code: string = 'DEADLINE_EXCEEDED'
  override readonly status: number = 504
  override readonly statusCode: number = 504
}

/** No connection came within `acquireTimeoutMillis`. The message names the holders. HTTP status 503. */
export class AcquireTimeout extends Unavailable {
  override readonly name: string = 'AcquireTimeout'
  readonly code: string = 'ACQUIRE_TIMEOUT'
}

/** The pool's queue is full, or with `shedLoad` too long for the session's deadline. HTTP status 503. */
export class Overloaded extends Unavailable {
  override readonly name: string = 'Overloaded'
  readonly code: string = 'OVERLOADED'
}

/** `db.end()` was called. HTTP status 503. */
export class DatabaseEnded extends Unavailable {
  override readonly name: string = 'DatabaseEnded'
  readonly code: string = 'DATABASE_ENDED'

  constructor(
    message: string = 'The database has been ended and takes no more work. Stop the callers before db.end().',
    options?: ErrorOptions,
  ) {
    super(message, options)
  }
}

/** The `code` of anything thrown, if it has one: a SQLSTATE, a system error code or one of ours. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code
  return typeof code === 'string' ? code : undefined
}

/** Under Jest, Node's own errors and promises come from another realm, where `instanceof` does not reach. */
export function isError(value: unknown): value is Error {
  return value instanceof Error || types.isNativeError(value)
}

export function isPromise(value: unknown): value is Promise<unknown> {
  return (
    value instanceof Promise ||
    (typeof (value as { then?: unknown } | null)?.then === 'function' && types.isPromise(value))
  )
}

/** Whether PostgreSQL sent this error. Judged by shape, as there may be several copies of `pg`. */
export function isServerError(error: unknown): error is Error & { code: string; routine?: string } {
  return isError(error) && 'severity' in error && codeOf(error) !== undefined
}

/** Where the standard, TypeORM, Sequelize and Prisma keep the error that they wrap. */
const WRAPPED = ['cause', 'driverError', 'original', 'meta', 'driverAdapterError']

/** An error and all that it wraps. Depth is bounded, as causes may form a circle. */
export function* causesOf(error: unknown, depth = 0): Generator<object> {
  if (typeof error !== 'object' || error === null || depth > 8) return
  yield error
  for (const key of WRAPPED) yield* causesOf((error as Record<string, unknown>)[key], depth + 1)
}
