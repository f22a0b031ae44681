import { beforeEach } from 'node:test'
import type { Database } from 'pg-ambient'
import type { TestDatabase } from './database.js'
import { cleanup, type Owner } from './cleanup.js'
import { until } from './wait.js'

/** A table `numbers`, emptied before each test of the file, and the things that tests do around it. */
export async function numbersTable(server: TestDatabase) {
  await server.admin(`
    CREATE TABLE numbers (n int PRIMARY KEY);
    CREATE TABLE checked_at_commit (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)`)
  beforeEach(() => server.admin('DELETE FROM numbers; DELETE FROM checked_at_commit'))

  const count = async (where: string) => {
    const text = `SELECT count(*)::int AS n FROM pg_stat_activity WHERE datname = current_database() AND ${where}`
    return (await server.admin(text))[0].n as number
  }
  return {
    insert: (db: Database, n: number) => db.query('INSERT INTO numbers VALUES ($1)', [n]),
    stored: async () => (await server.admin('SELECT n FROM numbers ORDER BY n')).map(({ n }) => n),
    pid: async (db: Database) => (await db.query('SELECT pg_backend_pid() AS pid')).rows[0].pid as number,
    /** Resolves once the backend is gone. */
    terminate: (pid: number) => server.admin('SELECT pg_terminate_backend($1, 10000)', [pid]),
    /** Resolves once exactly this many statements wait for a lock. */
    blocked: (n: number) => until(async () => (await count("wait_event_type = 'Lock'")) === n),

    /** Statements with the text `gate.pass` block on the server until `gate.open()`. */
    async closedGate(t: Owner, key = 1) {
      const client = await server.connect(t)
      await client.query('SELECT pg_advisory_lock($1)', [key])
      const open = () => client.query('SELECT pg_advisory_unlock_all()')
      cleanup(t, open)
      return { pass: `SELECT pg_advisory_xact_lock_shared(${key})`, open }
    },
  }
}

/** The rejection of a promise. Throws if it fulfils. */
export function rejection(promise: PromiseLike<unknown>): Promise<any> {
  return Promise.resolve(promise).then(
    () => Promise.reject(new Error('Expected a rejection')),
    (error) => error,
  )
}

/** Runs `fn` in a transaction of a new session. */
export function transact<T>(db: Database, fn: () => T, options?: Parameters<Database['runTransaction']>[1]) {
  return db.run(() => db.runTransaction(fn, options))
}
