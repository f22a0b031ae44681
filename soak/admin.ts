import pg from 'pg'

/** Runs SQL outside the library. It outlasts restarts, as its pool drops the connections that they close. */
export type Admin = <Row extends pg.QueryResultRow>(text: string) => Promise<Row[]>

/** The function gives the rows of every statement in the text. */
export function connectAdmin(url: string): Admin {
  const config = { connectionString: url, max: 1, allowExitOnIdle: true, lock_timeout: 30_000 }
  const pool = new pg.Pool(config).on('error', () => {})
  return async <Row extends pg.QueryResultRow>(text: string) =>
    [await pool.query<Row>(text)].flat().flatMap(({ rows }) => rows)
}

export interface Books {
  accounts: { id: number; cents: number; points: number; claims: number }[]
  /** The example's backends that are running a statement or are in a transaction. */
  busyBackends: number
}

export interface StoredTransfer {
  key: string
  from: number
  to: number
  cents: number
}

export const BUSY_BACKENDS = `pg_stat_activity
  WHERE datname = current_database() AND application_name = 'ambient-bank' AND state <> 'idle'`

export async function readBooks(admin: Admin): Promise<Books> {
  return {
    accounts: await admin(
      `SELECT id, cents::float8, points, (SELECT count(*)::int FROM ambient_bank.claims WHERE account_id = id) AS claims
       FROM ambient_bank.accounts ORDER BY id`,
    ),
    busyBackends: (await admin(`SELECT FROM ${BUSY_BACKENDS}`)).length,
  }
}

/** Empties the table of transfers, once every transaction that wrote to it has ended, and gives its rows. */
export function takeTransfers(admin: Admin): Promise<StoredTransfer[]> {
  return admin(`
    LOCK ambient_bank.transfers;
    SELECT key, from_id AS from, to_id AS to, cents::float8 FROM ambient_bank.transfers;
    TRUNCATE ambient_bank.transfers`)
}
