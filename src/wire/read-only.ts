import type { Statement } from './statement.js'

/** PostgreSQL's `read_only_sql_transaction`. */
export const REFUSED_WRITE = '25006'

const SETTING = /transaction_read_only/i

/** Whether it makes its transaction read-only, so that a refused write there says nothing about the server. */
export function asksForReadOnly({ scan, ours, text, values }: Statement): boolean {
  if (scan.setsModes) return scan.commands.some(({ modes }) => modes?.readOnly)
  if (ours && values) return values.some((value) => SETTING.test(value as string))
  return scan.commands[0]?.verb === 'set' && SETTING.test(text)
}
