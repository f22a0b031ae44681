import { setTimeout as sleep } from 'node:timers/promises'
import pg from 'pg'
import { POOL_SIZE, type PoolName } from './pools.js'
import { drive, serve, url } from './serve.js'

/** Each reads a row by key, from a table of its own. */
type Reader = Record<'account' | 'lockable', (id: number) => PromiseLike<ArrayLike<{ id?: unknown }>>>

const ROWS = 10_000
const config = { connectionString: url, max: POOL_SIZE, idleTimeoutMillis: 3_600_000 }

const READERS: Record<PoolName, () => Promise<Reader>> = {
  async 'pg-ambient'() {
    const { createDatabase, sql } = await import('pg-ambient')
    const db = createDatabase(config, { shareReads: true, prepare: true })
    return {
      account: (id) => db.run(() => db.any(sql`SELECT id, cents FROM accounts WHERE id = ${id}`)),
      lockable: (id) => db.run(() => db.any(sql`SELECT id FROM lockable WHERE id = ${id}`)),
    }
  },
  async 'pg.Pool'() {
    const pool = new pg.Pool(config)
    const read = (name: string, text: string) => async (id: number) =>
      (await pool.query({ name, text, values: [id] })).rows
    return {
      account: read('account', 'SELECT id, cents FROM accounts WHERE id = $1'),
      lockable: read('lockable', 'SELECT id FROM lockable WHERE id = $1'),
    }
  },
  async 'postgres.js'() {
    const sql = (await import('postgres')).default(url, { max: POOL_SIZE })
    return {
      account: (id) => sql<{ id: number }[]>`SELECT id, cents FROM accounts WHERE id = ${id}`,
      lockable: (id) => sql<{ id: number }[]>`SELECT id FROM lockable WHERE id = ${id}`,
    }
  },
}
const reader = await READERS[process.argv[2] as PoolName]()

async function readAccount(caller: number): Promise<void> {
  const id = (caller * 10) % ROWS
  if ((await reader.account(id))[0]?.id !== id) throw new Error("A read got another's row")
}

/** The times of the others' reads that were under way while one caller's table was locked. */
async function besideLock(callers: number, lockMillis: number): Promise<number[]> {
  const locker = new pg.Client(url)
  await locker.connect()
  const lead = 300
  const lock = { from: Infinity, until: Infinity }
  const times: number[] = []
  const reading = drive(callers, lead + lockMillis, async (caller) => {
    if (caller === 0) return reader.lockable(0)
    const start = performance.now()
    await readAccount(caller)
    if (performance.now() > lock.from && start < lock.until) times.push(performance.now() - start)
  })
  await sleep(lead)
  await locker.query('BEGIN; LOCK lockable')
  lock.from = performance.now()
  await sleep(lockMillis)
  await locker.query('COMMIT')
  lock.until = performance.now()
  await Promise.all([reading, locker.end()])
  return times
}

serve({ besideLock, run: (callers: number, millis: number) => drive(callers, millis, readAccount) })
