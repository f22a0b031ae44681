import { isServerError } from '../errors.js'
import type { Statement } from './statement.js'

/** PostgreSQL's `read_only_sql_transaction`. */
export const REFUSED_WRITE = '25006'

/** The server's routines that refuse work on a standby with another code. Their messages are translated. */
const STANDBY_REFUSALS: Record<string, RegExp | undefined> = {
  // A serializable or read-write transaction, or a use of an unlogged table.
  '0A000': /^(call_(enum|bool)_check_hook|GetSerializableTransactionSnapshot|get_relation_info)$/,
  // A question about the primary's log, or a lock that only a primary can take.
  '55000': /^(pg_current_wal_\w+|LockAcquireExtended)$/,
}

const SETTING = /transaction_read_only/i

/** Whether it makes its transaction read-only, so that a refused write there says nothing about the server. */
export function asksForReadOnly({ scan, ours, text, values }: Statement): boolean {
  if (scan.setsModes) return scan.commands.some(({ modes }) => modes?.readOnly)
  if (ours && values) return values.some((value) => SETTING.test(value as string))
  return scan.commands[0]?.verb === 'set' && SETTING.test(text)
}

/** Whether the error shows that the server takes no writes, as a former primary does after a failover. */
export function showsStandby(error: unknown, askedForReadOnly: boolean): boolean {
  if (!isServerError(error)) return false
  if (error.code === REFUSED_WRITE) return !askedForReadOnly
  return STANDBY_REFUSALS[error.code]?.test(error.routine ?? '') ?? false
}
