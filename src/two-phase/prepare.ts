import pg from 'pg'
import { EmptyStatement, type Hook } from '../atomic/block.js'
import { runHooks } from '../atomic/hooks.js'
import type { TransactionOptions } from '../atomic/options.js'
import type { Outcome } from '../atomic/outcome.js'
import { Outermost } from '../atomic/outermost.js'
import type { Transaction } from '../atomic/transaction.js'
import { isServerError, NestedTransaction } from '../errors.js'
import type { Scope } from '../session/scope.js'
import { SessionScope } from '../session/session-scope.js'
import { Statement } from '../wire/statement.js'
import type { Finished } from './finish.js'
import { refuseSandbox } from './send.js'

/**
 * The role in force at PREPARE owns the prepared transaction, and only the owner may finish it. So the role
 * goes back to the login's. Deferred checks run first, since they must see the rows that the role sees.
 */
function endingFor(id: string): Statement[] {
  return [
    'SET CONSTRAINTS ALL IMMEDIATE',
    'SET LOCAL session_authorization TO DEFAULT',
    'SET LOCAL role TO DEFAULT',
    `PREPARE TRANSACTION ${pg.escapeLiteral(id)}`,
  ].map((text) => Statement.control(text))
}

/** An outermost transaction whose hooks wait until it is finished, once it has been prepared. */
class Preparing<T> extends Outermost<T> {
  prepared: Transaction | undefined

  protected override hooksDue(transaction: Transaction, outcome: Outcome): Hook[] {
    if (outcome !== 'committed') return super.hooksDue(transaction, outcome)
    this.prepared = transaction
    return []
  }
}

/** The server names the setting only in its hint, which most logs leave out. */
function nameTheSetting(error: unknown): never {
  if (isServerError(error) && error.routine === 'MarkAsPreparing' && /^(55000|53200)$/.test(error.code)) {
    const { message } = error
    error.message = `${message}. Raise max_prepared_transactions on the server, and restart it.`
    error.stack = error.stack?.replace(message, error.message)
  }
  throw error
}

/** Gives the function's value, and what to call once the prepared transaction has been finished. */
export async function prepare<T>(
  scope: Scope,
  id: string,
  fn: () => unknown,
  options: TransactionOptions,
): Promise<{ value: T; finished: Finished }> {
  if (!(scope instanceof SessionScope)) {
    throw new NestedTransaction(
      'Only an outermost transaction can be prepared. Call prepareTransaction outside this one, or in db.detach().',
    )
  }
  const { session } = scope
  const refusal = session.refusal()
  if (refusal) throw refusal.reason
  options.signal?.throwIfAborted()
  refuseSandbox(session)

  const attempt = async (): Promise<unknown> => {
    const transaction = scope.context.current as Transaction
    transaction.ending = endingFor(id)
    const value = await fn()
    // A transaction that has sent nothing must still begin, or there would be nothing to prepare.
    transaction.send(new EmptyStatement(true))
    return value
  }
  const preparing = new Preparing<T>(scope, attempt, options, fn.name)
  const value = await preparing.start().catch(nameTheSetting)
  const transaction = preparing.prepared!
  const finished: Finished = (outcome) => {
    // The session's writes become visible only now, so a replica must have replayed this far.
    session.meter.possibleWrites++
    transaction.outcome = outcome
    return runHooks(transaction.hooks)
  }
  return { value, finished }
}
