import type pg from 'pg'
import { TransactionControl } from '../errors.js'
import { Statement } from '../pool/statement.js'
import { isSubmittable } from '../pool/streamer.js'
import type { Runtime } from '../session/runtime.js'
import { announce, type Scope } from '../session/scope.js'

/** SQL text, the result of the `sql` tag, or a `pg` query config. */
export type Query = string | pg.QueryConfig<unknown[]>

export function send<Result>(scope: Scope, statement: Statement): Promise<Result> {
  const result = announce<Result>(scope, statement)
  scope.send(statement)
  return result
}

export function query<Result>(runtime: Runtime, given: Query, values?: unknown): Promise<Result> {
  return runtime.inScope((scope) => {
    if (isSubmittable(given)) {
      throw new TypeError('query: a cursor or stream needs a connection of its own, from db.getConnection()')
    }
    const statement = Statement.from(given, values)
    if (statement.scan.hasControl) {
      throw new TransactionControl(
        'Transaction control cannot go through db.query(). Use db.transaction() or db.atomic().',
      )
    }
    return send<Result>(scope, statement)
  })
}
