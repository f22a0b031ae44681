import { Block } from '../atomic/block.js'
import { SessionBorrowing } from '../borrow/session-borrowing.js'
import { TransactionBorrowing } from '../borrow/transaction-borrowing.js'
import type { BorrowedClient } from '../borrow/borrowed-client.js'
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
    const inTransaction = scope instanceof Block
    const borrowing = inTransaction
      ? new TransactionBorrowing(scope, 'ours')
      : new SessionBorrowing(scope as OuterScope, 'ours')
    if (borrowing instanceof SessionBorrowing) {
      const granted = borrowing.start()
      // A session made just for this call has nothing more to do, so a leak is watched for from the start.
      if (!runtime.context.current) scope.session.end()
      await granted
    }
    return use({
      client: borrowing.client,
      inTransaction,
      isOrdinary: () => borrowing.connection?.batches ?? false,
    })
  })
}
