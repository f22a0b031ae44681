import { randomBytes } from 'node:crypto'
import { after } from 'node:test'
import pg from 'pg'
import { createDatabase, type Database, type DatabaseOptions } from 'pg-ambient'
import { namesDatabase } from '../../dev/environment.js'
import { cleanup, type Owner } from './cleanup.js'
import { SEND, type SendMode, sourceFor } from './send-modes.js'
import { until } from './wait.js'

export { modesToTry, SEND, SEND_MODES, type SendMode } from './send-modes.js'

// The runner has done this already, but a file may be run without it.
for (const name of Object.keys(process.env).filter(namesDatabase)) delete process.env[name]

export interface TestDatabase {
  name: string
  /** Direct to the server, as is `config`. */
  url: string
  config: pg.PoolConfig
  /** `config`, but through the pooler when TEST_POOLER_PORT is set. */
  pooledConfig: pg.PoolConfig
  /** Runs SQL outside the library and any pooler. Gives the rows of the last statement. */
  admin(text: string, values?: unknown[]): Promise<any[]>
  /** A plain, direct `pg` client, ended after the test: for holding a lock or a transaction open. */
  connect(t: Owner): Promise<pg.Client>
  /** A Database, ended after the test. The test fails if it leaves a connection in use. */
  open(t: Owner, config?: pg.PoolConfig & { send?: SendMode }, options?: DatabaseOptions): Database
}

/** Makes an empty database that is dropped after the file's tests. Call it at the top of the file. */
export async function freshDatabase(): Promise<TestDatabase> {
  const own = process.env.TEST_DATABASE_URL
    ? undefined
    : await (await import('../../dev/postgres.js')).startPostgres()
  const serverUrl = own?.url ?? process.env.TEST_DATABASE_URL!
  const name = `ambient_test_${randomBytes(6).toString('hex')}`
  await runOnce(serverUrl, `CREATE DATABASE ${name} TEMPLATE template0 ENCODING 'UTF8'`)

  const url = Object.assign(new URL(serverUrl), { pathname: `/${name}` }).href
  const config = configOf(url)
  const poolerPort = Number(process.env.TEST_POOLER_PORT)
  const pooledConfig = poolerPort ? { ...config, host: '127.0.0.1', port: poolerPort } : config
  const adminPool = new pg.Pool({ ...config, application_name: 'test-admin', allowExitOnIdle: true })
  adminPool.on('error', () => {})

  after(async () => {
    await runOnce(serverUrl, `DROP DATABASE ${name} WITH (FORCE)`)
    await adminPool.end()
    await own?.stop()
  })

  return {
    name,
    url,
    config,
    pooledConfig,
    async admin(text, values) {
      return [await adminPool.query(text, values)].flat().at(-1)!.rows
    },
    async connect(t) {
      const client = new pg.Client(config).on('error', () => {})
      await client.connect()
      cleanup(t, () => client.end())
      return client
    },
    open(t, { send = SEND, ...overrides } = {}, options = {}) {
      const mode = sourceFor(send, { ...pooledConfig, ...overrides })
      const db = createDatabase(mode.source, { ...mode.options, ...options })
      cleanup(t, () => close(db, mode.pool))
      return db
    },
  }
}

async function close(db: Database, pool: pg.Pool | undefined) {
  try {
    await until(() => db.stats().inUse === 0 && (!pool || pool.idleCount === pool.totalCount), {
      timeoutMillis: 10_000,
      message: 'every connection is back in the pool after the test',
    })
  } finally {
    await db.end({ timeoutMillis: 1000 })
    // Not awaited: it would wait for ever on a connection that leaked.
    void pool?.end()
  }
}

/** Separate fields, since `pg` lets a `connectionString` win over a test's own `port` or `user`. */
function configOf(text: string): pg.PoolConfig {
  const url = new URL(text)
  const { host, port, user, password, database, ssl } = new pg.Client({ connectionString: url.href })
  return { host, port, user, password, database, ...(ssl && { ssl }) }
}

async function runOnce(connectionString: string, text: string) {
  const client = new pg.Client({ connectionString })
  await client.connect()
  await client.query(text).finally(() => client.end())
}
