import { createHash } from 'node:crypto'
import type { Runtime } from '../session/runtime.js'
import { query } from './query.js'
import { MAX_NAME_BYTES } from './sql.js'

const MAX_PAYLOAD_BYTES = 7999

/** The channel's name on the server. One that PostgreSQL cannot hold goes by its digest. */
export function channelName(where: string, channel: unknown): string {
  if (typeof channel !== 'string' || channel === '') {
    throw new TypeError(`${where}: the channel must be a string that is not empty`)
  }
  if (Buffer.byteLength(channel) <= MAX_NAME_BYTES && !channel.includes('\0'))
    return Buffer.from(channel).toString()
  return `pga_${createHash('sha256').update(channel).digest('hex').slice(0, 56)}`
}

export async function notify(runtime: Runtime, channel: string, payload: string = ''): Promise<void> {
  const name = channelName('notify', channel)
  if (typeof payload !== 'string' || payload.includes('\0')) {
    throw new TypeError(
      'notify: the payload must be a string without NUL. Use JSON.stringify() for anything else.',
    )
  }
  const bytes = Buffer.byteLength(payload)
  if (bytes > MAX_PAYLOAD_BYTES) {
    throw new RangeError(
      `notify: the payload has ${bytes} bytes, and PostgreSQL allows ${MAX_PAYLOAD_BYTES}. ` +
        'Store it in a table and send its key.',
    )
  }
  await query(runtime, 'SELECT pg_catalog.pg_notify($1, $2)', [name, payload])
}
