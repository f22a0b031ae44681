export { createDatabase, loadQueries } from './database.js'
export { sql } from './query/sql.js'
export {
  AcquireTimeout,
  AmbientError,
  CommitOutcomeUnknown,
  ConnectionLeak,
  ConnectionReleased,
  DatabaseEnded,
  DeadlineExceeded,
  NestedTransaction,
  NoSessionAvailable,
  Overloaded,
  PreparedStatementLost,
  QueryFileError,
  TransactionAborted,
  TransactionClosed,
  TransactionControl,
  UnexpectedRowCount,
} from './errors.js'

export type { DiagnosticsEvents } from './diagnostics.js'
export type { Source } from './pool/source.js'
export type { Sql } from './query/sql.js'
export type { DatabaseOptions } from './session/database-options.js'
export type { Database, Identity, Session, SessionOptions, TransactionOptions } from './types.js'
