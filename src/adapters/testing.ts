import pg from 'pg'
import { AcquireTimeout, DatabaseEnded, NestedTransaction } from '../errors.js'
import type { Link } from '../pool/connection.js'
import { Claimant } from '../pool/fair-queue.js'
import type { Claim, Pool } from '../pool/pool.js'
import { runtimeOf } from '../session/runtime.js'
import type { Database } from '../types.js'
import { execute } from './sandbox-link.js'
import { SandboxPool } from './sandbox-pool.js'

/** A transaction that holds all of a Database's work. Disposing of it rolls it back. */
export interface Sandbox extends AsyncDisposable {
  /** Undoes everything since `sandbox()`, and puts the Database back on its pool. A second call does nothing. */
  rollback(): Promise<void>
}

const SESSION_SETTINGS = `SELECT name, setting FROM pg_settings WHERE source = 'session' AND name NOT LIKE 'transaction%'
  UNION ALL SELECT 'role', current_setting('role')`

const inUse = new WeakSet<Database>()

function take(pool: Pool, timeoutMillis: number): Promise<{ real: Link; giveBack: () => void }> {
  return new Promise((resolve, reject) => {
    const giveBack = (): void => pool.giveBack(claim, () => {})
    const claim: Claim = {
      claimant: new Claimant(),
      ticket: undefined,
      describe: () => 'a sandbox',
      granted(real): void {
        clearTimeout(timer)
        resolve({ real, giveBack })
      },
      refused(error): void {
        clearTimeout(timer)
        giveBack()
        reject(error)
      },
    }
    const expire = (): void =>
      claim.refused(new AcquireTimeout(`The sandbox got no connection. ${pool.describe()}`))
    const timer = setTimeout(expire, timeoutMillis)
    pool.request(claim, true)
  })
}

/** Begins the sandbox's transaction, and gives the SQL that restores the settings it began with. */
async function begin(real: Link): Promise<string[]> {
  const { rows } = await execute<pg.QueryResult<{ name: string; setting: string }>>(real, SESSION_SETTINGS)
  await execute(real, 'BEGIN')
  const restore = rows.map(
    ({ name, setting }) =>
      `SELECT set_config(${pg.escapeLiteral(name)}, ${pg.escapeLiteral(setting)}, false)`,
  )
  return ['RESET ROLE', 'RESET ALL', ...restore]
}

/**
 * Runs all of `db`'s work, HTTP requests included, in one transaction until `rollback()`. The code under
 * test still commits, rolls back and runs its hooks as it would in production.
 *
 * @example
 * await using box = await sandbox(db)
 */
export async function sandbox(db: Database): Promise<Sandbox> {
  const runtime = runtimeOf('sandbox', db)
  if (runtime.ending) throw new DatabaseEnded()
  if (inUse.has(db)) {
    throw new NestedTransaction(
      'This Database is already in a sandbox. Give tests that run at once one each.',
    )
  }
  inUse.add(db)
  const { acquireTimeoutMillis } = runtime.options
  let taken: Awaited<ReturnType<typeof take>> | undefined
  let shared: SandboxPool | undefined
  let ending: Promise<void> | undefined

  const end = async (): Promise<void> => {
    await shared?.close()
    if (taken) {
      const { real, giveBack } = taken
      await execute(real, 'ROLLBACK').catch((error) => real.destroy(error as Error))
      giveBack()
    }
    runtime.lending = runtime.pool
    runtime.closers.delete(rollback)
    inUse.delete(db)
  }
  const rollback = (): Promise<void> => (ending ??= end())

  try {
    taken = await take(runtime.pool, acquireTimeoutMillis)
    runtime.lending = shared = new SandboxPool(taken.real, await begin(taken.real), acquireTimeoutMillis)
  } catch (error) {
    await rollback()
    throw error
  }
  runtime.closers.add(rollback)
  return { rollback, [Symbol.asyncDispose]: rollback }
}
