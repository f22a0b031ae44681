import { AcquireTimeout, DatabaseEnded, NestedTransaction } from '../errors.js'
import type { Link } from '../wire/connection.js'
import { Claimant } from '../pool/fair-queue.js'
import type { Claim, Pool } from '../pool/pool.js'
import { Statement } from '../wire/statement.js'
import { runtimeOf, type Runtime } from '../session/runtime.js'
import type { Database } from '../types.js'
import { SandboxPool } from './sandbox-pool.js'
import { commitTextFor, execute } from './sandbox-sql.js'

/** A transaction that holds all of a Database's work. Disposing of it rolls it back. */
export interface Sandbox extends AsyncDisposable {
  /** Undoes everything since `sandbox()`, and puts the Database back on its pool. A second call does nothing. */
  rollback(): Promise<void>
}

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

/** Begins the sandbox's transaction and lends from it. Gives the function that ends it. */
async function open(runtime: Runtime): Promise<() => Promise<void>> {
  const { acquireTimeoutMillis } = runtime.options
  const { real, giveBack } = await take(runtime.pool, acquireTimeoutMillis)
  // Here no statement is a transaction's first, so a stale one could not recover as it does in production.
  real.prepares = false
  const undo = (): Promise<void> =>
    new Promise((resolve) => {
      const answered = (): void => {
        if (real.status !== 'idle') real.destroy(new Error('ROLLBACK failed'))
        giveBack()
        resolve()
      }
      real.send([Statement.control('ROLLBACK')], answered, true)
    })

  try {
    await execute(real, 'BEGIN')
    const shared = new SandboxPool(real, await commitTextFor(real), acquireTimeoutMillis)
    runtime.lending = shared
    return async () => {
      await shared.close()
      await undo()
      runtime.lending = runtime.pool
    }
  } catch (error) {
    await undo()
    throw error
  }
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
  const opening = open(runtime)
  let ending: Promise<void> | undefined
  const end = async (): Promise<void> => {
    const close = await opening.catch(() => undefined)
    await close?.()
    runtime.closers.delete(rollback)
    inUse.delete(db)
  }
  const rollback = (): Promise<void> => (ending ??= end())
  runtime.closers.add(rollback)

  await opening.catch(async (error) => {
    await rollback()
    throw error
  })
  return { rollback, [Symbol.asyncDispose]: rollback }
}
