import { Block } from '../atomic/block.js'
import { SessionBorrowing } from '../borrow/session-borrowing.js'
import { TransactionBorrowing } from '../borrow/transaction-borrowing.js'
import type { BorrowedClient } from '../borrow/borrowed-client.js'
import type { Borrowing } from '../borrow/borrowing.js'
import type { Runtime } from '../session/runtime.js'
import type { OuterScope } from '../session/scope.js'

/** A connection for a cursor or a COPY. In a transaction it takes a turn per statement. */
export interface Lent {
  readonly client: BorrowedClient
  readonly inTransaction: boolean
  /** Whether it is `pg`'s ordinary JavaScript client. In a transaction that is known once a statement has run. */
  readonly isOrdinary: () => boolean
}

/**
 * Borrows in the current scope. In a transaction `use` is called at once, so that what it sends keeps its
 * place in the order of requests.
 */
export function withClient<T>(runtime: Runtime, use: (lent: Lent) => T): Promise<T> {
  return runtime.inScope(async (scope) => {
    if (scope instanceof Block) return use(lent(new TransactionBorrowing(scope, 'ours'), true))
    const borrowing = new SessionBorrowing(scope as OuterScope, 'ours')
    const granted = borrowing.start()
    // A session made just for this call has nothing more to do, so a leak is watched for from the start.
    if (!runtime.context.current) scope.session.end()
    await granted
    return use(lent(borrowing, false))
  })
}

function lent(borrowing: Borrowing, inTransaction: boolean): Lent {
  return { client: borrowing.client, inTransaction, isOrdinary: () => borrowing.connection?.batches ?? false }
}
