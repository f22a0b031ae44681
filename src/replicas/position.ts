import { Statement } from '../wire/statement.js'

/**
 * The insert position, since with `synchronous_commit = off` a commit may not have been written yet.
 * When the last record fills its page, that lies past the next page's header, where no replica gets until
 * something more is written. No whole record fits in a page's first 40 bytes, so its start serves instead.
 */
const WRITTEN = `SELECT (lsn - CASE WHEN byte <= 40 THEN byte ELSE 0 END)::text AS position
FROM pg_current_wal_insert_lsn() AS lsn, mod(lsn - '0/0', current_setting('wal_block_size')::int) AS byte`

/** NULL unless the server is a standby: a promoted one no longer follows the primary. */
const REPLAYED = 'SELECT CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn()::text END AS position'

/** Asks the primary for a position in the write-ahead log that covers every commit so far. */
export function askWritten(): Statement {
  return Statement.control(WRITTEN)
}

export function askReplayed(): Statement {
  return Statement.control(REPLAYED)
}

/** The position that one of those two questions was answered with, if any. */
export function positionIn({ answer, reply }: Statement): bigint | undefined {
  if (answer !== 'result') return undefined
  const text = (reply as { rows?: { position: unknown }[] } | undefined)?.rows?.[0]?.position
  return typeof text === 'string' ? parsePosition(text) : undefined
}

/** Reads a position as PostgreSQL writes it, or as our token does. */
export function parsePosition(text: string): bigint {
  const [high, low] = text.split(/[/-]/)
  return (BigInt(`0x${high}`) << 32n) + BigInt(`0x${low}`)
}

/** With a dash, so that it needs no escaping in a URL, a cookie or a header. */
export function formatPosition(position: bigint): string {
  return `${(position >> 32n).toString(16)}-${(position & 0xffffffffn).toString(16)}`.toUpperCase()
}
