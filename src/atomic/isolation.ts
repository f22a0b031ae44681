import { NestedTransaction } from '../errors.js'
import { Statement } from '../wire/statement.js'
import type { Block } from './block.js'

/** Rejects unless `wanted` is the level in force. If BEGIN named none, only the server knows which that is. */
export async function requireIsolation(block: Block, wanted: string): Promise<void> {
  const { transactionConnection } = block
  if (transactionConnection.isolation === undefined) {
    const show = new Statement('SHOW transaction_isolation')
    const result = show.promise<{ rows: { transaction_isolation: string }[] }>()
    block.send(show)
    transactionConnection.isolation = (await result).rows[0]!.transaction_isolation
  }
  if (transactionConnection.isolation === wanted) return
  throw new NestedTransaction(
    `This transaction asks for ${wanted}, inside one that is ${transactionConnection.isolation}. ` +
      'Set the isolation level on the outermost transaction.',
  )
}
