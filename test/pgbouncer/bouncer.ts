import pg from 'pg'
import { startPgBouncer } from '../../dev/pgbouncer.js'
import { cleanup, type Owner } from '../support/cleanup.js'
import type { TestDatabase } from '../support/database.js'

/** A PgBouncer for one test, with just so many connections to the server, all opened. */
export async function bouncerFor(t: Owner, server: TestDatabase, connections: number) {
  const bouncer = await startPgBouncer(server.url, { default_pool_size: connections })
  cleanup(t, bouncer.stop)
  const clients = Array.from({ length: connections }, () => new pg.Client(bouncer.url))
  for (const client of clients) await client.connect().then(() => client.query('BEGIN'))
  for (const client of clients) await client.query('COMMIT').then(() => client.end())
  return bouncer
}
