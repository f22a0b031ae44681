import { ConnectionReleased, type ConnectionLeak } from '../errors.js'
import { PATIENCE_MILLIS, type Link } from '../wire/connection.js'
import type { Statement } from '../wire/statement.js'
import { Queue, type Place } from '../queue.js'
import { BorrowedClient, type Route } from './borrowed-client.js'
import { LeakWatch, type Usage } from './leak-watch.js'
import { announce, type Member, type Scope } from '../session/scope.js'
import type { Session } from '../session/session.js'
import { Block } from '../atomic/block.js'
import type { Keeper } from './manual.js'
import { OwnTransaction } from './own-transaction.js'

/**
 * A borrowed connection's life: it orders the borrower's statements, acts out their transaction control
 * and watches for a leak.
 *
 *     lent -> returning (its last statements run) -> over
 */
export abstract class Loan implements Route, Member, Usage, Keeper {
  readonly client = new BorrowedClient(this)
  protected readonly session: Session
  protected readonly own = new OwnTransaction(this)
  protected readonly running = new Set<Statement>()
  protected state: 'lent' | 'returning' | 'over' = 'lent'

  readonly #leaks = new LeakWatch(this)
  readonly #calls = new Queue<{ statement: Statement; scope: Scope }>()
  /** Things that others may be waiting for. One that holds none cannot leak, released or not. */
  #holds = 0
  #membership: Place<Member> | undefined
  /** Why it was taken away, until the borrower releases it too. */
  #revoked: { reason: unknown } | undefined

  constructor(session: Session) {
    this.session = session
  }

  abstract get link(): Link | undefined
  abstract abort(reason: unknown): Promise<unknown> | undefined
  /** Where a statement that is issued now belongs, apart from the borrower's own transaction. */
  protected abstract scope(): Scope
  protected abstract send(statement: Statement, scope: Scope): void
  protected abstract giveBack(): void
  protected abstract takeBack(error: ConnectionLeak): void

  get status(): Link['status'] {
    const scope = this.own.innermost ?? this.scope()
    if (scope instanceof Block) return scope.failure ? 'failed' : 'in transaction'
    return this.link?.status ?? 'idle'
  }

  query(statement: Statement): Promise<unknown> {
    const scope = this.scope()
    const result = announce(this.own.innermost ?? scope, statement)
    if (this.state !== 'lent') {
      const message = 'This connection was released. Borrow another, or use db.query().'
      statement.fail(this.#revoked ? this.#revoked.reason : new ConnectionReleased(message))
      return result
    }
    this.#calls.push({ statement, scope })
    this.#dispatch()
    return result.then(
      (value) => {
        this.#finished(statement)
        return value
      },
      (error) => {
        this.#finished(statement)
        throw error
      },
    )
  }

  release(_error?: unknown): void {
    this.#revoked = undefined
    if (this.state !== 'lent') return
    this.state = 'returning'
    for (const { streamer } of [...this.running, ...this.#calls.toArray().map((call) => call.statement)]) {
      if (!streamer) continue
      streamer.closeCursor(new ConnectionReleased('The connection was released while this cursor was open.'))
      this.#leaks.arm(PATIENCE_MILLIS)
    }
    this.#dispatch()
  }

  hold(): void {
    if (this.#holds++ > 0) return
    this.#membership = this.session.addMember(this)
    if (this.session.state === 'ended') this.#watchForLeak()
  }

  letGo(): void {
    if (--this.#holds > 0) return
    this.#leaks.disarm()
    this.session.removeMember(this.#membership)
  }

  holdsUpParent(): void {
    this.#watchForLeak()
  }

  sessionEnded(): void {
    this.#watchForLeak()
  }

  isBusy(): boolean {
    return !this.link ? this.running.size > 0 : [...this.running].some((statement) => !statement.streamer)
  }

  traffic(): number {
    const socket = this.link?.client.connection?.stream
    return socket ? socket.bytesRead + socket.bytesWritten : 0
  }

  leaked(error: ConnectionLeak): void {
    if (this.#holds === 0 || this.state === 'over') return
    this.takeBack(error)
    this.session.runtime.report(error)
  }

  /** Refuses what has not been sent, and gives the connection back when the rest has ended. */
  protected revoke(reason: unknown): void {
    if (this.state === 'over') return
    if (this.state === 'lent') this.#revoked = { reason }
    this.state = 'returning'
    for (let call; (call = this.#calls.shift());) call.statement.fail(reason)
    this.#dispatch()
  }

  protected actOut(statement: Statement, scope: Scope): void {
    const answer = (kind: 'result' | 'error') => (outcome: unknown) => {
      statement.record(kind, outcome)
      statement.settle()
    }
    this.own.run(statement, scope).then(answer('result'), answer('error'))
  }

  protected usedJustNow(): void {
    this.#leaks.used()
  }

  /** Plain statements go to a transaction together, so that they can share a write. All else goes alone. */
  #dispatch(): void {
    for (let call; (call = this.#calls.first);) {
      const { statement, scope } = call
      if (this.running.size > 0) {
        const [earlier] = this.running
        if (!((this.own.innermost ?? scope) instanceof Block && isPlain(statement) && isPlain(earlier!)))
          return
      }
      this.#calls.shift()
      this.running.add(statement)
      this.send(statement, scope)
    }
    if (this.state !== 'returning' || this.running.size > 0) return
    this.state = 'over'
    if (this.own.innermost) void this.own.close().then(() => this.giveBack())
    else this.giveBack()
  }

  #finished(statement: Statement): void {
    this.running.delete(statement)
    this.usedJustNow()
    this.#dispatch()
  }

  #watchForLeak(): void {
    this.#leaks.arm(this.session.runtime.options.leakTimeoutMillis)
  }
}

function isPlain({ scan, streamer }: Statement): boolean {
  return !scan.hasControl && !streamer
}
