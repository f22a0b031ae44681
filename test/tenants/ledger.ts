import type { Database } from 'pg-ambient'
import { cleanup } from '../support/cleanup.js'
import type { TestDatabase } from '../support/database.js'

export const TENANTS = 50

/** What PostgreSQL says of whom a statement runs for. `seen` is what row-level security lets it read. */
export const WHO = `SELECT current_user::text AS role, nullif(current_setting('app.tenant', true), '') AS tenant,
  (SELECT string_agg(tenant::text, ',') FROM accounts) AS seen`

export const FAULTS = ['throw', 'refuse', 'leave', 'abort', 'deadline', 'timeout'] as const

/** One request: what it is to do, and the handles by which the test upsets it. */
export interface Visit {
  id: number
  tenant: string
  /** Names of the handler's operations. The fault comes before the one at `faultAt`. */
  operations: string[]
  fault: (typeof FAULTS)[number] | undefined
  faultAt: number
  /** Whether it changes the login session, so that the store saves. */
  logsIn: boolean
  cancelOnDisconnect: boolean
  controller: AbortController | undefined
  leave?: () => void
  timeOut?: () => void
  /** Rows that it has inserted, or tried to. */
  inserts: number
}

/** Tables under row-level security, and the judge of every statement. */
export async function openLedger(t: any, server: TestDatabase) {
  const role = `${server.name}_tenant`
  const borrowersRole = `${server.name}_borrower`
  const own = `tenant = nullif(current_setting('app.tenant', true), '')::int`
  await server.admin(`
    CREATE ROLE ${role};
    CREATE ROLE ${borrowersRole};
    CREATE TABLE accounts AS SELECT generate_series(1, ${TENANTS}) AS tenant;
    CREATE UNLOGGED TABLE entries (
      request int, claimed int, tenant int DEFAULT nullif(current_setting('app.tenant', true), '')::int);
    GRANT SELECT, INSERT ON accounts, entries TO ${role};
    ALTER TABLE accounts ENABLE ROW LEVEL SECURITY;
    ALTER TABLE entries ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own ON accounts USING (${own});
    CREATE POLICY own ON entries USING (${own})`)
  cleanup(t, () => server.admin(`DROP TABLE accounts, entries; DROP ROLE ${role}, ${borrowersRole}`))

  const wrong: string[] = []
  const counts = { requests: 0, statements: 0, upset: 0, chains: 0 }

  /** `as` is the tenant that the statement must run for, or null for the login role with no tenant. */
  function judge(visit: Visit, where: string, as: string | null, row: any) {
    counts.statements++
    const isRight =
      as === null
        ? row.role === server.config.user && row.tenant === null
        : row.role === role && row.tenant === as && row.seen === as
    if (!isRight) {
      const got = row.tenant === null ? 'no tenant' : `tenant ${row.tenant}`
      wrong.push(`request ${visit.id}, ${where}: ran as ${row.role} for ${got}, expected ${as ?? 'none'}`)
    }
  }

  /** Only a request that the test has upset may see a statement fail. */
  function judgeError(visit: Visit, where: string, error: any) {
    if (!visit.fault) wrong.push(`request ${visit.id}, ${where}: ${error}`)
  }

  return {
    borrowersRole,
    wrong,
    counts,
    judge,
    judgeError,
    identityOf: (tenant: string) => ({ settings: { 'app.tenant': tenant, role } }),
    /** Runs one statement and judges it, its session included. Never rejects. */
    async ask(db: Database, visit: Visit, where: string, as: string | null) {
      const name = db.session?.name
      if (name !== `POST /${visit.id}`)
        wrong.push(`request ${visit.id}, ${where}: ran in the session ${name}`)
      await db.one(WHO).then(
        (row) => judge(visit, where, as, row),
        (error) => judgeError(visit, where, error),
      )
    },
  }
}

export type Ledger = Awaited<ReturnType<typeof openLedger>>
