import type { Session } from '../../types.js'

/** The session's figures as they stand now, in the format of the `Server-Timing` header. */
export function serverTimingOf(session: Session): string {
  const { statements, databaseMillis, waitMillis, peakConnections } = session.stats
  return [
    `db;dur=${databaseMillis.toFixed(1)}`,
    `db-wait;dur=${waitMillis.toFixed(1)}`,
    `db-statements;desc=${statements}`,
    `db-connections;desc=${peakConnections}`,
  ].join(', ')
}
