import { Block } from '../atomic/block.js'
import { borrow } from '../borrow/borrow.js'
import { NestedLoan } from '../borrow/nested-loan.js'
import type { BorrowedClient } from '../borrow/borrowed-client.js'
import type { Runtime } from '../session/runtime.js'

/** A connection for a cursor or a COPY. In a transaction it takes a turn per statement. */
export interface Lent {
  readonly client: BorrowedClient
  readonly inTransaction: boolean
}

/**
 * Borrows in the current scope. In a transaction `use` is called at once, so that what it sends keeps its
 * place in the order of requests.
 */
export function withClient<T>(runtime: Runtime, use: (lent: Lent) => T): Promise<T> {
  return runtime.inScope(async (scope) => {
    if (scope instanceof Block) return use({ client: new NestedLoan(scope).client, inTransaction: true })
    const borrowing = borrow(scope, 'shared')
    // A session made just for this call has nothing more to do, so a leak is watched for from the start.
    if (!runtime.context.current) scope.session.end()
    return use({ client: await borrowing, inTransaction: false })
  })
}
