import type pg from 'pg'
import type { BorrowedClient } from './borrowed-client.js'
import type { Runtime } from '../session/runtime.js'
import type { OuterScope, Scope } from '../session/scope.js'
import { Block } from '../atomic/block.js'
import { TransactionBorrowing } from './transaction-borrowing.js'
import { SessionBorrowing } from './session-borrowing.js'

/** Borrows a connection of `scope`. In a transaction, a `shared` one lets others in between statements. */
export function borrow(scope: Scope, mode: 'exclusive' | 'shared'): Promise<BorrowedClient> {
  if (!(scope instanceof Block)) return new SessionBorrowing(scope as OuterScope, 'application').start()
  const borrowing = new TransactionBorrowing(scope, 'application')
  if (mode === 'exclusive') return borrowing.takeTurn()
  // What `onConnect` has put on the client can only be shown once there is a client.
  const config: { onConnect?: unknown } | undefined = scope.session.resources.pool.source.pgPool?.options
  return config?.onConnect ? borrowing.connect() : Promise.resolve(borrowing.client)
}

/** A connection that the caller has until `release`. Disposing of it releases it. */
export interface BorrowedConnection extends Disposable, AsyncDisposable {
  /** Works as a `pg` client. After `release` its queries reject with `ConnectionReleased`. */
  readonly connection: pg.PoolClient
  /** A second call does nothing. With an error, the connection is never lent again. */
  readonly release: (error?: unknown) => void
}

export function getConnection(runtime: Runtime): Promise<BorrowedConnection> {
  return runtime.inScope(async (scope) => {
    const borrowing = borrow(scope, 'exclusive')
    // A session made just for this call has nothing more to do, so a leak is watched for from the start.
    if (!runtime.context.current) scope.session.end()
    const client = await borrowing
    return {
      connection: client as unknown as pg.PoolClient,
      release: client.release,
      [Symbol.dispose]: () => client.release(),
      [Symbol.asyncDispose]: () => Promise.resolve(client.release()),
    }
  })
}
