import { AcquireTimeout, DatabaseEnded, NestedTransaction } from '../errors.js'
import type { Connection } from '../wire/connection.js'
import { Contender } from '../pool/fair-queue.js'
import type { Pool } from '../pool/pool.js'
import { ConnectionRequest } from '../pool/request.js'
import { startWatchdog } from '../timers.js'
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

/** The sandbox's request for its one real connection. */
class SandboxRequest extends ConnectionRequest {
  granted!: (real: Connection) => void
  refused!: (error: unknown) => void

  describe(): string {
    return 'a sandbox'
  }
}

async function take(pool: Pool, timeoutMillis: number): Promise<{ real: Connection; giveBack: () => void }> {
  const request = new SandboxRequest(new Contender(), undefined)
  const giveBack = (): void => pool.giveBack(request, () => {})
  const expire = (): void =>
    request.refused(new AcquireTimeout(`The sandbox got no connection. ${pool.describe()}`))
  const timer = startWatchdog(expire, timeoutMillis)
  try {
    const real = await new Promise<Connection>((resolve, reject) => {
      request.granted = resolve
      request.refused = reject
      pool.request(request, true)
    })
    return { real, giveBack }
  } catch (error) {
    giveBack()
    throw error
  } finally {
    timer.clear()
  }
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
    runtime.lender = shared
    return async () => {
      await shared.close()
      await undo()
      runtime.lender = runtime.pool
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
