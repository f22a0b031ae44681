import { after } from 'node:test'
import pg from 'pg'
import { createDatabase, type Database, type DatabaseOptions, type TransactionOptions } from 'pg-ambient'
import { type Postgres, type PostgresOptions, startPostgres } from '../../dev/postgres.js'
import { cleanup, type Owner } from '../support/cleanup.js'
import { until } from '../support/wait.js'

export const SERVER = `current_setting('cluster_name')`

export interface Node {
  name: string
  postgres: Postgres
  config: pg.PoolConfig
  /** Runs SQL outside the library, on a connection that is kept for it. Gives the last statement's rows. */
  admin(text: string, values?: unknown[]): Promise<any[]>
}

export interface Standby extends Node {
  /** Waits until it has replayed all that the primary has logged so far. */
  catchUp(): Promise<void>
  /** Catches up, then stops replay until the function that it gives is called or the test ends. */
  pause(t: Owner): Promise<() => Promise<void>>
}

async function startNode(name: string, options: PostgresOptions): Promise<Node> {
  const postgres = await startPostgres({ ...options, config: { cluster_name: name, ...options.config } })
  const { port, password } = postgres
  const config = { host: '127.0.0.1', port, user: 'postgres', password, database: 'postgres' }
  const pool = new pg.Pool({ ...config, application_name: 'test-admin', allowExitOnIdle: true })
  pool.on('error', () => {})
  return {
    name,
    postgres,
    config,
    async admin(text, values) {
      return [await pool.query(text, values)].flat().at(-1)!.rows
    },
  }
}

async function startStandby(
  name: string,
  primary: Node,
  config: PostgresOptions['config'],
): Promise<Standby> {
  const node = await startNode(name, {
    standbyOf: primary.postgres,
    config: { wal_retrieve_retry_interval: '100ms', ...config },
  })
  async function catchUp() {
    // A commit of its own flushes all that came before it.
    await primary.admin(`SELECT pg_logical_emit_message(true, 'test', '')`)
    const [{ lsn }] = await primary.admin('SELECT pg_current_wal_flush_lsn() AS lsn')
    await until(async () => (await node.admin('SELECT pg_last_wal_replay_lsn() >= $1 AS ok', [lsn]))[0].ok)
  }
  async function resume() {
    await node.admin('SELECT pg_wal_replay_resume()')
    await catchUp()
  }
  async function pause(t: Owner) {
    await catchUp()
    await node.admin('SELECT pg_wal_replay_pause()')
    cleanup(t, resume)
    await until(
      async () => (await node.admin('SELECT pg_get_wal_replay_pause_state() AS is'))[0].is === 'paused',
    )
    return resume
  }
  return { ...node, catchUp, pause }
}

/** A primary with the table `notes`, and its streaming standbys, which stop after the file's tests. */
export async function startCluster(names: string[], standbyConfig?: PostgresOptions['config']) {
  const primary = await startNode('primary', { config: { autovacuum: 'off', wal_keep_size: '256MB' } })
  await primary.admin('CREATE TABLE notes (body text PRIMARY KEY)')
  const standbys: Standby[] = []
  for (const name of names) standbys.push(await startStandby(name, primary, standbyConfig))
  for (const standby of standbys) await standby.catchUp()
  after(() => Promise.all([...standbys, primary].map(({ postgres }) => postgres.stop())))
  return { primary, standbys }
}

/**
 * A Database that is ended after the test, with what `onError` got. The test fails if it leaves a
 * connection to any server in use.
 */
export function open(t: Owner, source: pg.PoolConfig, replicas: pg.PoolConfig[], options?: DatabaseOptions) {
  const errors: any[] = []
  const pools = replicas.map((config) => new pg.Pool({ connectionTimeoutMillis: 4000, ...config }))
  const db = createDatabase(source, { replicas: pools, onError: (error) => errors.push(error), ...options })
  cleanup(t, async () => {
    try {
      await until(() => db.stats().inUse === 0 && pools.every((pool) => pool.idleCount === pool.totalCount))
    } finally {
      await db.end({ timeoutMillis: 1000 })
      for (const pool of pools) void pool.on('error', () => {}).end()
    }
  })
  return { db, errors, pools }
}

/** Reads in a replica transaction: which server answered, and whether it has the note. */
export function read(db: Database, body = '', options?: TransactionOptions) {
  const text = `SELECT ${SERVER} AS server, EXISTS (SELECT FROM notes WHERE body = $1) AS found`
  return db.runTransaction(() => db.one<{ server: string; found: boolean }>(text, [body]), {
    replica: true,
    ...options,
  })
}

/** The server that a new session's replica transaction runs on. */
export async function whereRead(db: Database, options?: TransactionOptions) {
  return (await db.run(() => read(db, '', options))).server
}

export function write(db: Database, body: string) {
  return db.query('INSERT INTO notes VALUES ($1)', [body])
}
