import pg from 'pg'
import { borrow } from '../borrow/borrow.js'
import { TransactionControl } from '../errors.js'
import type { Statement } from '../wire/statement.js'
import { send } from '../query/query.js'
import { callBack, queryAsPg, type BorrowedClient, type Callback } from '../borrow/borrowed-client.js'
import type { Runtime } from '../session/runtime.js'
import type { Scope } from '../session/scope.js'
import { nextTick } from '../timers.js'

type Connected = (error: unknown, client?: BorrowedClient, release?: (error?: unknown) => void) => void

/** Whether every transaction that the text begins, it also ends, and it ends no other. */
function isSelfContained({ scan }: Statement): boolean {
  let open = false
  for (const { control } of scan.commands) {
    if (!control) continue
    if (!open && control.kind !== 'begin') return false
    open = control.kind !== 'commit' && control.kind !== 'rollback'
  }
  return !open
}

async function sendOnOwnClient(scope: Scope, statement: Statement): Promise<unknown> {
  if (!isSelfContained(statement)) {
    throw new TransactionControl(
      'pool.query() may use another connection each time, so a transaction cannot span several calls. ' +
        'Use pool.connect() or db.transaction().',
    )
  }
  const client = await borrow(scope, 'shared')
  try {
    return await client.send(statement)
  } finally {
    client.release()
  }
}

/**
 * A `pg.Pool` for other libraries, which lends from the current scope. It extends the real class because
 * Prisma and Drizzle check for that, and uses none of its machinery.
 */
class AmbientPool extends (pg.Pool as new (config: pg.PoolConfig) => NodeJS.EventEmitter) {
  /**
   * A library with another copy of `pg` takes this object for a config, and would connect on its own to
   * whatever the environment names. `pg` calls a config's `stream` first.
   */
  readonly stream = (): never => {
    throw new TypeError(
      'db.pool was taken for the config of a new pool, as happens when there is more than one copy of pg. ' +
        'See `npm ls pg`, and install a single one.',
    )
  }

  readonly #runtime: Runtime

  constructor(runtime: Runtime) {
    const { pgPool, max } = runtime.pool.source
    super(pgPool?.options ?? { max })
    this.#runtime = runtime
    // They may hold a connection string, and ORMs get logged with the pool inside them.
    Object.defineProperty(this, 'options', { enumerable: false })
    // The constructor of `pg.Pool` has made these two plain properties.
    Object.defineProperties(this, {
      ending: { get: () => runtime.ending, set() {} },
      ended: { get: () => runtime.closed, set() {} },
    })
    if (pgPool) for (const event of ['connect', 'remove', 'error']) this.#forward(pgPool, event)
  }

  get totalCount(): number {
    return this.#runtime.pool.stats().open
  }

  get idleCount(): number {
    return this.#runtime.pool.source.pgPool?.idleCount ?? 0
  }

  get waitingCount(): number {
    return this.#runtime.pool.stats().waiting
  }

  get expiredCount(): number {
    return this.#runtime.pool.source.pgPool?.expiredCount ?? 0
  }

  connect(callback?: Connected): Promise<BorrowedClient> | undefined {
    const connecting = this.#runtime.inScope((scope) => borrow(scope, 'shared'), false)
    if (!callback) return connecting
    callBack(connecting, (error, result) => {
      const client = result as BorrowedClient | undefined
      callback(error ?? undefined, client, client?.release ?? ((): void => {}))
    })
    return undefined
  }

  /** A pool of `pg` tells of a bad argument through the callback or the promise, where a client throws. */
  query(...args: unknown[]): unknown {
    try {
      if (typeof args[0] === 'function') throw new TypeError('pool.query() takes a query before its callback')
      return queryAsPg(args, (statement) => {
        const route = statement.scan.hasControl || statement.streamer ? sendOnOwnClient : send
        return this.#runtime.inScope((scope) => route(scope, statement), false)
      })
    } catch (error) {
      const callback = args.find((arg) => typeof arg === 'function') as Callback | undefined
      return callback ? nextTick(callback, error) : Promise.reject(error)
    }
  }

  /** Several libraries may share this pool, so none of them gets to close it. `db.end()` does. */
  end(callback?: () => void): Promise<void> | undefined {
    return callback ? void nextTick(callback) : Promise.resolve()
  }

  /** Until `db.end()`, which a pool that the user passed in outlives. */
  #forward(source: NodeJS.EventEmitter, event: string): void {
    const forward = (...args: unknown[]): unknown =>
      this.listenerCount(event) > 0 && this.emit(event, ...args)
    source.on(event, forward)
    this.#runtime.closers.add(() => Promise.resolve(void source.off(event, forward)))
  }
}

export function createPool(runtime: Runtime): pg.Pool {
  return new AmbientPool(runtime) as unknown as pg.Pool
}
