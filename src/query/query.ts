import type pg from 'pg'
import { Block } from '../atomic/block.js'
import { TransactionControl } from '../errors.js'
import { Statement } from '../wire/statement.js'
import { isSubmittable } from '../wire/streamer.js'
import type { Runtime } from '../session/runtime.js'
import { announce, type Scope } from '../session/scope.js'

/** SQL text, the result of the `sql` tag, or a `pg` query config. */
export type Query = string | pg.QueryConfig<unknown[]>

export function send<Result>(scope: Scope, statement: Statement): Promise<Result> {
  const result = announce<Result>(scope, statement)
  scope.send(statement)
  return result
}

function statementFor(scope: Scope, given: Query, values: unknown): Statement {
  try {
    return Statement.from(given, values)
  } catch (error) {
    if (scope instanceof Block) scope.spoilIfUnawaited(error)
    throw error
  }
}

export function query<Result>(
  runtime: Runtime,
  given: Query,
  values?: unknown,
  callback?: unknown,
): Promise<Result> {
  return runtime.inScope((scope) => {
    if (typeof callback === 'function')
      throw new TypeError('query: it takes no callback. Await it, or use db.pool.query()')
    if (isSubmittable(given)) {
      throw new TypeError('query: a cursor or stream needs a connection of its own, from db.getConnection()')
    }
    const statement = statementFor(scope, given, values)
    if (statement.scan.hasControl) {
      throw new TransactionControl(
        'Transaction control cannot go through db.query(). Use db.transaction() or db.atomic().',
      )
    }
    return send<Result>(scope, statement)
  })
}
