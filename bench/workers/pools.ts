import type { DatabaseOptions } from 'pg-ambient'
import { url } from './serve.js'

/** What the parts on tenants and overload ask of a library, on a pool of 10. */
export interface Pooled {
  /** Runs a request. A library that has no deadlines or groups ignores the options. */
  request(options: { group?: string; timeoutMillis?: number }, fn: () => Promise<unknown>): Promise<unknown>
  /** Runs the rest of a request as a tenant. */
  runAs(group: string, fn: () => Promise<unknown>): Promise<unknown>
  query(text: string): PromiseLike<unknown>
  transaction(fn: (query: Pooled['query']) => Promise<unknown>): Promise<unknown>
}

export type PoolName = 'pg.Pool' | 'postgres.js' | 'pg-ambient'

export const POOL_SIZE = 10
const plain: Pick<Pooled, 'request' | 'runAs'> = {
  request: (_options, fn) => fn(),
  runAs: (_group, fn) => fn(),
}

async function pgPool(waitMillis: number): Promise<Pooled> {
  const { Pool } = await import('pg')
  const pool = new Pool({ connectionString: url, max: POOL_SIZE })
  // The limit on waiting also covers connecting, which can be slow while the other libraries start.
  for (const client of await Promise.all(Array.from({ length: POOL_SIZE }, () => pool.connect())))
    client.release()
  pool.options.connectionTimeoutMillis = waitMillis
  return {
    ...plain,
    query: (text) => pool.query(text),
    async transaction(fn): Promise<void> {
      const client = await pool.connect()
      try {
        await client.query('BEGIN')
        await fn((text) => client.query(text))
        await client.query('COMMIT')
      } finally {
        client.release()
      }
    },
  }
}

async function postgresJs(): Promise<Pooled> {
  const sql = (await import('postgres')).default(url, { max: POOL_SIZE })
  return {
    ...plain,
    query: (text) => sql.unsafe(text, [], { prepare: true }),
    transaction: (fn) => sql.begin((sql) => fn((text) => sql.unsafe(text, [], { prepare: true }))),
  }
}

async function ambient(options: DatabaseOptions): Promise<Pooled> {
  const db = (await import('pg-ambient')).createDatabase({ connectionString: url, max: POOL_SIZE }, options)
  return {
    request: (session, fn) => db.run(fn, session),
    runAs: (group, fn) => db.runAs({ group }, fn),
    query: db.query,
    transaction: (fn) => db.runTransaction(() => fn(db.query)),
  }
}

/** Gives the library that this process is for, with every connection open. `waitMillis` limits `pg.Pool`'s queue. */
export async function openPool(options: DatabaseOptions, waitMillis = 0): Promise<Pooled> {
  const name = process.argv[2] as PoolName
  const pool = await (name === 'pg.Pool'
    ? pgPool(waitMillis)
    : name === 'postgres.js'
      ? postgresJs()
      : ambient(options))
  const connect = (): Promise<unknown> =>
    pool.request({}, () => pool.transaction(async (query) => query('SELECT pg_sleep(0.02)')))
  await Promise.all(Array.from({ length: POOL_SIZE }, connect))
  return pool
}
