import type { ServerResponse } from 'node:http'
import type { Database } from '../types.js'
import { storeHead } from './head.js'

/** Adds the session's figures, as they stand when the headers are sent, to the `Server-Timing` header. */
export function addServerTiming(res: ServerResponse, session: NonNullable<Database['session']>): void {
  const writeHead = res.writeHead.bind(res)
  res.writeHead = (...args: unknown[]): ServerResponse => {
    storeHead(res, args)
    const { statements, databaseMillis, waitMillis, peakConnections } = session.stats
    const metrics = [
      res.getHeader('Server-Timing') ?? [],
      `db;dur=${databaseMillis.toFixed(1)}`,
      `db-wait;dur=${waitMillis.toFixed(1)}`,
      `db-statements;desc=${statements}`,
      `db-connections;desc=${peakConnections}`,
    ]
    res.setHeader('Server-Timing', metrics.flat().join(', '))
    return writeHead(res.statusCode)
  }
}
