import type { TraceEvent } from '../diagnostics.js'
import { CommitOutcomeUnknown, TransactionAborted } from '../errors.js'
import type { Lender } from '../pool/request.js'
import type { Place } from '../queue.js'
import type { Connection } from '../wire/connection.js'
import type { Statement } from '../wire/statement.js'
import type { Holder, Lease } from './lease.js'
import type { OuterScope } from './scope.js'
import type { Work } from './session.js'

/** One statement outside any transaction, on a connection that it leases for just that long. */
export class LoneStatement implements Holder, Work {
  readonly purpose = 'a statement'
  readonly event: TraceEvent | undefined
  readonly detachedFrom: Holder | undefined
  readOnly: boolean
  readonly scope: OuterScope
  readonly statement: Statement
  lease: Lease | undefined
  #work: Place<Work> | undefined

  constructor(scope: OuterScope, statement: Statement) {
    this.event = statement.event
    this.detachedFrom = scope.detachedFrom
    this.readOnly = statement.ours
    this.scope = scope
    this.statement = statement
  }

  start(lender?: Lender): void {
    const { session } = this.scope
    const refusal = session.refusal()
    if (refusal) {
      this.statement.fail(refusal.reason)
      return this.finish()
    }
    this.#work ??= session.addWork(this)
    this.lease = this.scope.lease(this, lender)
  }

  granted(lease: Lease): void {
    this.lease = lease
    const { statement } = this
    const settings = statement.ours ? undefined : this.scope.settings
    // The transaction is explicit: in an implicit one, a procedure could commit and go on without the settings.
    const statements = settings ? settings.around(statement) : [statement]
    lease.send(statements, () => {
      recordIfUncommitted(statement, statements, lease.connection)
      this.answered?.(lease)
      this.scope.release(lease, () => this.finish())
    })
  }

  refused(error: unknown): void {
    this.statement.record('error', error)
    this.finish()
  }

  abort(reason: unknown): Promise<unknown> | undefined {
    const { lease, statement } = this
    if (lease && lease.state !== 'waiting') {
      statement.abort(reason)
      lease.interrupt(reason, true)
    } else {
      lease?.release()
      statement.fail(reason)
      this.finish()
    }
    return undefined
  }

  /** Called once the server has answered, and before the connection goes back. */
  protected answered?(lease: Lease): void

  /** Tells the caller the statement's answer, unless the caller has been told already. */
  protected finish(): void {
    this.statement.settle()
    this.scope.session.removeWork(this.#work)
  }
}

/** A lone statement fulfils only if it was committed, whatever the server answered to the statement itself. */
function recordIfUncommitted(statement: Statement, sent: Statement[], { status, lost }: Connection): void {
  const failed = sent.length > 1 ? sent.find(({ ours, answer }) => ours && answer === 'error') : undefined
  if (failed?.commits && failed.mayHaveRun && !lost) {
    const message =
      'The statement may or may not have committed. Check for its effects before running it again.'
    statement.record('error', new CommitOutcomeUnknown(message, { cause: failed.reply }))
  } else if (failed) {
    statement.record('error', failed.reply)
  } else if (statement.answer === 'result' && status !== 'idle' && !lost) {
    const message = 'The statement was rolled back, because a transaction was left open on its connection.'
    statement.record('error', new TransactionAborted(message))
  }
}

export function sendAlone(scope: OuterScope, statement: Statement): void {
  new LoneStatement(scope, statement).start()
}
