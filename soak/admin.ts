import pg from 'pg'

/** Runs a statement outside the library, on a connection of its own, since the server keeps restarting. */
export async function admin<Row extends pg.QueryResultRow>(url: string, text: string): Promise<Row[]> {
  const client = new pg.Client({ connectionString: url }).on('error', () => {})
  await client.connect()
  return (await client.query<Row>(text).finally(() => client.end())).rows
}

export interface Books {
  accounts: { id: number; cents: number; points: number; claims: number }[]
  transfers: { key: string; from: number; to: number; cents: number }[]
  /** The example's backends that are running a statement or are in a transaction. */
  busyBackends: number
}

export const BUSY_BACKENDS = `pg_stat_activity
  WHERE datname = current_database() AND application_name = 'ambient-bank' AND state <> 'idle'`

export async function readBooks(url: string): Promise<Books> {
  return {
    accounts: await admin(
      url,
      `SELECT id, cents::float8, points, (SELECT count(*)::int FROM ambient_bank.claims WHERE account_id = id) AS claims
       FROM ambient_bank.accounts ORDER BY id`,
    ),
    transfers: await admin(
      url,
      'SELECT key, from_id AS from, to_id AS to, cents::float8 FROM ambient_bank.transfers',
    ),
    busyBackends: (await admin(url, `SELECT FROM ${BUSY_BACKENDS}`)).length,
  }
}
