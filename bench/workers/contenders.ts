import { createRequire } from 'node:module'
import { join } from 'node:path'
import type pg from 'pg'
import type * as Library from 'pg-ambient'
import { url } from './serve.js'

/** The same four pieces of work, in each library's own best idiom. `id` is the first of ten rows to use. */
export type Contender = Record<Work, (id: number) => PromiseLike<unknown>>
export type Work = 'statements' | 'atomics' | 'parallel' | 'lone'

const POOL = 10
const UPDATE = 'UPDATE accounts SET cents = cents + $1 WHERE id = $2'
const SELECT = 'SELECT id, cents FROM accounts WHERE id = $1'
const TEN = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
const config = { connectionString: url, max: POOL, idleTimeoutMillis: 3_600_000 }

async function ambient(prepare: boolean): Promise<Contender> {
  const require = createRequire(join(process.env.BENCH_LIBRARY!, 'package.json'))
  const { createDatabase, sql } = require('pg-ambient') as typeof Library
  const db = createDatabase(config, { prepare })
  const update = (id: number): Promise<unknown> =>
    db.query(sql`UPDATE accounts SET cents = cents + ${1} WHERE id = ${id}`)
  const atomicUpdate = db.atomic(update)
  const statements = db.transaction(async (id: number) => {
    for (let n = 0; n < 3; n++) await update(id + n)
  })
  const atomics = db.transaction(async (id: number) => {
    for (let n = 0; n < 3; n++) await atomicUpdate(id + n)
  })
  const parallel = db.transaction((id: number) => Promise.all(TEN.map((n) => update(id + n))))
  // Each call opens a session of its own, as a request would.
  return {
    statements: (id) => db.run(() => statements(id)),
    atomics: (id) => db.run(() => atomics(id)),
    parallel: (id) => db.run(() => parallel(id)),
    lone: (id) => db.run(() => db.query(sql`SELECT id, cents FROM accounts WHERE id = ${id}`)),
  }
}

async function byHand(named: boolean, pipeline: boolean): Promise<Contender> {
  const { Pool } = await import('pg')
  const pool = new Pool({ ...config, pipeline } as pg.PoolConfig)
  const update = (client: pg.PoolClient, id: number): Promise<unknown> =>
    named ? client.query({ name: 'update', text: UPDATE, values: [1, id] }) : client.query(UPDATE, [1, id])
  const transaction =
    (body: (client: pg.PoolClient, id: number) => Promise<unknown>) => async (id: number) => {
      const client = await pool.connect()
      try {
        await client.query('BEGIN')
        await body(client, id)
        await client.query('COMMIT')
      } catch (error) {
        await client.query('ROLLBACK')
        throw error
      } finally {
        client.release()
      }
    }
  return {
    statements: transaction(async (client, id) => {
      for (let n = 0; n < 3; n++) await update(client, id + n)
    }),
    atomics: transaction(async (client, id) => {
      for (let n = 0; n < 3; n++) {
        await client.query('SAVEPOINT step')
        await update(client, id + n)
        await client.query('RELEASE SAVEPOINT step')
      }
    }),
    parallel: transaction((client, id) => Promise.all(TEN.map((n) => update(client, id + n)))),
    lone: (id) =>
      named ? pool.query({ name: 'select', text: SELECT, values: [id] }) : pool.query(SELECT, [id]),
  }
}

async function pgPromise(): Promise<Contender> {
  const pgp = (await import('pg-promise')).default()
  const db = pgp(config)
  const update = new pgp.PreparedStatement({ name: 'update', text: UPDATE })
  const select = new pgp.PreparedStatement({ name: 'select', text: SELECT })
  return {
    statements: (id) =>
      db.tx(async (t) => {
        for (let n = 0; n < 3; n++) await t.none(update, [1, id + n])
      }),
    atomics: (id) =>
      db.tx(async (t) => {
        for (let n = 0; n < 3; n++) await t.tx((step) => step.none(update, [1, id + n]))
      }),
    parallel: (id) =>
      db.tx((t) => Promise.all(TEN.map((n) => t.none({ name: 'update', text: UPDATE }, [1, id + n])))),
    lone: (id) => db.any(select, [id]),
  }
}

async function postgresJs(): Promise<Contender> {
  const sql = (await import('postgres')).default(url, { max: POOL })
  return {
    statements: (id) =>
      sql.begin(async (sql) => {
        for (let n = 0; n < 3; n++) await sql`UPDATE accounts SET cents = cents + ${1} WHERE id = ${id + n}`
      }),
    atomics: (id) =>
      sql.begin(async (sql) => {
        for (let n = 0; n < 3; n++) {
          await sql.savepoint((sql) => sql`UPDATE accounts SET cents = cents + ${1} WHERE id = ${id + n}`)
        }
      }),
    parallel: (id) =>
      sql.begin((sql) =>
        sql.batch(TEN.map((n) => sql`UPDATE accounts SET cents = cents + ${1} WHERE id = ${id + n}`)),
      ),
    lone: (id) => sql`SELECT id, cents FROM accounts WHERE id = ${id}`,
  }
}

/** Each loads its library only when called, so that no process pays for another's hooks. */
export const CONTENDERS = {
  'pg-ambient, prepare': () => ambient(true),
  'pg-ambient': () => ambient(false),
  pg: () => byHand(false, false),
  'pg, named': () => byHand(true, false),
  'pg, named, pipeline': () => byHand(true, true),
  'pg-promise': pgPromise,
  'postgres.js': postgresJs,
}
export type Name = keyof typeof CONTENDERS
