// Measures pg-ambient/live beside postgres.js's `subscribe` and a trigger with NOTIFY.
// npm run bench:live -- [delay] [writers] [bulk] [queries] [poll] [--scale 1]
import { cpus } from 'node:os'
import { parseArgs } from 'node:util'
import pg from 'pg'
import { startPostgres } from '../dev/postgres.js'
import { bulk, delay, writers } from './live-delivery.js'
import type { Setup } from './live-feeds.js'
import { poll, queries } from './live-polling.js'

const PARTS: Record<string, (setup: Setup) => Promise<string>> = { delay, writers, bulk, queries, poll }

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { scale: { type: 'string', default: '1' } },
})
const scale = Number(values.scale)
if (!(scale > 0 && scale <= 10)) throw new TypeError('--scale must be above 0 and at most 10')
const parts = positionals.length > 0 ? positionals : Object.keys(PARTS)
const unknown = parts.find((part) => !Object.hasOwn(PARTS, part))
if (unknown)
  throw new TypeError(`There is no part "${unknown}". Choose from: ${Object.keys(PARTS).join(', ')}`)

const server = await startPostgres({ config: { fsync: 'on', wal_level: 'logical', max_wal_size: '4GB' } })
const admin = new pg.Client(server.url)
try {
  await admin.connect()
  const { rows } = await admin.query<{ server_version: string }>('SHOW server_version')
  console.log(
    `Node ${process.versions.node}, PostgreSQL ${rows[0]!.server_version} with fsync on, ` +
      `${cpus().length} cores (${cpus()[0]!.model}), scale ${scale}`,
  )
  for (const part of parts) console.log(`\n${await PARTS[part]!({ url: server.url, admin, scale })}`)
} finally {
  await admin.end()
  await server.stop()
}
