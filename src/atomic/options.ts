import { checkEagerFunction, checkOptions, transactionRules } from '../options.js'

export interface TransactionOptions {
  /** Default: the server's. A nested transaction may only ask for the level in force. */
  isolation?: 'read committed' | 'repeatable read' | 'serializable' | undefined
  /** Refuses writes. A nested one gets a savepoint, and the mode ends with it. */
  readOnly?: boolean | undefined
  /** With `'serializable'` and `readOnly`, waits for a snapshot that cannot conflict. */
  deferrable?: boolean | undefined
  /** Further attempts after a serialization failure or a deadlock. Default 0. Ignored when nested. */
  retry?: number | undefined
  /** Rejects with `NestedTransaction` unless outermost, so that fulfilling always means committed. */
  durable?: boolean | undefined
  /** Aborts it with `DeadlineExceeded` this long after the call, retries included. */
  timeoutMillis?: number | undefined
  /** Aborts it: the running statement is cancelled, and the work rolls back. */
  signal?: AbortSignal | undefined
  /** Runs it read-only, on a replica that has this session's writes. Ignored when nested. */
  replica?: boolean | undefined
}

const NO_OPTIONS: TransactionOptions = {}

/** Checks the arguments, and copies the options so that later changes to them cannot get past the check. */
export function checkArguments(where: string, fn: unknown, options?: TransactionOptions): TransactionOptions {
  checkEagerFunction(where, fn)
  if (options === undefined) return NO_OPTIONS
  checkOptions(where, options, transactionRules)
  if (options.replica && options.readOnly === false) {
    throw new TypeError(`${where}: option "replica" cannot go with readOnly: false`)
  }
  return { ...options }
}
