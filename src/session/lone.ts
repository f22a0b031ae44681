import type { TraceEvent } from '../diagnostics.js'
import { Statement } from '../wire/statement.js'
import type { Place } from '../queue.js'
import type { Borrower, Hold, Lender, Member, Request } from './scope.js'

/** One statement outside any transaction, on a connection that it leases for just that long. */
class Lone implements Borrower, Member {
  readonly purpose = 'a statement'
  readonly event: TraceEvent | undefined
  readonly readOnly: boolean
  readonly #lender: Lender
  readonly #statement: Statement
  readonly #membership: Place<Member>
  #request: Request | undefined
  #hold: Hold | undefined

  constructor(lender: Lender, statement: Statement) {
    this.event = statement.event
    this.readOnly = statement.ours
    this.#lender = lender
    this.#statement = statement
    this.#membership = lender.session.addMember(this)
  }

  start(): void {
    this.#request = this.#lender.lease(this)
  }

  granted(hold: Hold): void {
    this.#hold = hold
    const statement = this.#statement
    const settings = statement.ours ? undefined : this.#lender.settings
    // An explicit transaction: in an implicit one, a procedure could commit and go on without the settings.
    const statements = settings
      ? [
          Statement.control('BEGIN'),
          ...settings.statementsBefore(statement),
          statement,
          Statement.control('COMMIT'),
        ]
      : [statement]
    hold.send(statements, () => {
      const failed = settings && statements.find(({ ours, answer }) => ours && answer === 'error')
      if (failed) statement.record('error', failed.outcome)
      hold.release(() => {
        statement.settle()
        this.#leave()
      })
    })
  }

  refused(error: unknown): void {
    this.#statement.reject(error)
    this.#leave()
  }

  abort(reason: unknown): undefined {
    if (this.#hold) {
      this.#statement.abort(reason)
      this.#hold.interrupt(reason, true)
    } else {
      this.#request?.release()
      this.#statement.fail(reason)
      this.#leave()
    }
  }

  #leave(): void {
    this.#lender.session.removeMember(this.#membership)
  }
}

export function sendAlone(lender: Lender, statement: Statement): void {
  const refusal = lender.session.refusal()
  if (refusal) statement.fail(refusal.reason)
  else new Lone(lender, statement).start()
}
