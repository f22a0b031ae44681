import { codeOf, ConnectionReleased, isServerError, type ConnectionLeak } from '../errors.js'
import { PATIENCE_MILLIS, type Connection } from '../wire/connection.js'
import { protocolOf } from '../wire/pg-private.js'
import type { Statement } from '../wire/statement.js'
import { Queue, type Place } from '../queue.js'
import { BorrowedClient, type ClientBackend } from './borrowed-client.js'
import { LeakWatch, type Usage } from './leak-watch.js'
import { announce, type Scope } from '../session/scope.js'
import type { Session, Work } from '../session/session.js'
import { Block } from '../atomic/block.js'
import type { BlockKeeper } from './manual.js'
import { OwnTransaction } from './own-transaction.js'

/**
 * The application, or a library that it uses, may leave state on the connection: a role, a setting or an
 * advisory lock. Our own cursors and COPY streams leave none.
 */
export type Borrower = 'application' | 'ours'

/** The server ran nothing, because the transaction had failed. */
const IN_FAILED_TRANSACTION = '25P02'

/**
 * A borrowed connection's life: it orders the borrower's statements, acts out their transaction control
 * and watches for a leak.
 *
 *     lent -> returning (its last statements run) -> over
 *
 * A borrower cleans up before it releases the connection. From its first statement it therefore counts among
 * the `unfinishedBorrowers` of the lease's holder, and it stops counting only if it got to finish. Otherwise
 * the connection is closed when the lease ends.
 */
export abstract class Borrowing implements ClientBackend, Work, Usage, BlockKeeper {
  readonly client = new BorrowedClient(this)
  protected readonly session: Session
  protected readonly own = new OwnTransaction(this)
  protected readonly running = new Set<Statement>()
  protected state: 'lent' | 'returning' | 'over' = 'lent'

  readonly #leaks = new LeakWatch(this)
  readonly #calls = new Queue<{ statement: Statement; scope: Scope }>()
  /** How many things it holds that others may be waiting for. With none it cannot leak, released or not. */
  #holds = 0
  #work: Place<Work> | undefined
  readonly #borrower: Borrower
  #countedAsUnfinished = false
  /** Whether the server may have run a statement of the borrower's. */
  #used = false
  /** Whether the borrower was kept from finishing, or said that it could not. */
  #cutShort = false
  #showsMembers = false
  /** Why it was taken away, until the borrower releases it too. */
  #revoked: { reason: unknown } | undefined

  constructor(session: Session, borrower: Borrower) {
    this.session = session
    this.#borrower = borrower
  }

  abstract get connection(): Connection | undefined
  protected abstract get holder(): { unfinishedBorrowers: number }
  abstract abort(reason: unknown): Promise<unknown> | undefined
  /** Where a statement that is issued now belongs, apart from the borrower's own transaction. */
  protected abstract scope(): Scope
  protected abstract send(statement: Statement, scope: Scope): void
  protected abstract giveBack(): void
  protected abstract takeBack(error: ConnectionLeak): void

  get status(): Connection['status'] {
    const scope = this.own.innermost ?? this.scope()
    if (scope instanceof Block) return scope.failure ? 'failed' : 'in transaction'
    return this.connection?.status ?? 'idle'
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
        this.#used = true
        this.#finished(statement)
        return value
      },
      (error) => {
        this.#noteFailure(statement, scope, error)
        this.#finished(statement)
        throw error
      },
    )
  }

  release(error?: unknown): void {
    this.#revoked = undefined
    if (this.state !== 'lent') return
    if (error) this.#cutShort = true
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
    this.#work = this.session.addWork(this)
    if (this.session.state === 'ended') this.#watchForLeak()
  }

  letGo(): void {
    if (--this.#holds > 0) return
    this.#leaks.disarm()
    this.session.removeWork(this.#work)
  }

  holdsUpParent(): void {
    this.#watchForLeak()
  }

  sessionEnded(): void {
    this.#watchForLeak()
  }

  isBusy(): boolean {
    return !this.connection
      ? this.running.size > 0
      : [...this.running].some((statement) => !statement.streamer)
  }

  traffic(): number {
    const socket = this.connection && protocolOf(this.connection.client)?.stream
    return socket ? socket.bytesRead + socket.bytesWritten : 0
  }

  leaked(error: ConnectionLeak): void {
    if (this.#holds === 0 || this.state === 'over') return
    this.takeBack(error)
    this.session.resources.report(error)
  }

  /** Refuses what has not been sent, and gives the connection back when the rest has ended. */
  protected revoke(reason: unknown): void {
    if (this.state === 'over') return
    if (this.state === 'lent') this.#revoked = { reason }
    if (this.state === 'lent' || this.#calls.size > 0) this.#cutShort = true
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

  /** Has the borrowed client show the plain members of the real one, once there is one. */
  protected showMembers(): void {
    if (this.#showsMembers || this.#borrower === 'ours' || !this.connection) return
    this.#showsMembers = true
    BorrowedClient.showMembers(this.client, this.connection.client)
  }

  protected usedJustNow(): void {
    this.#leaks.used()
  }

  /** Statements go to a transaction together, so that they can share a batch, unless one must go alone. */
  #dispatch(): void {
    for (let call; (call = this.#calls.first);) {
      const { statement, scope } = call
      if (this.running.size > 0) {
        const [earlier] = this.running
        const inTransaction = (this.own.innermost ?? scope) instanceof Block
        if (!inTransaction || goesAlone(statement) || goesAlone(earlier!)) return
      }
      this.#calls.shift()
      this.running.add(statement)
      if (this.#borrower === 'application') this.#countAsUnfinished(true)
      this.send(statement, scope)
    }
    if (this.state !== 'returning' || this.running.size > 0) return
    this.state = 'over'
    if (!this.#used || !this.#cutShort) this.#countAsUnfinished(false)
    if (this.own.innermost) void this.own.close().then(() => this.giveBack())
    else this.giveBack()
  }

  /**
   * Decides whether a failed statement has cut the borrower short. It has if it would have worked on a plain
   * pool: the library refused or aborted it, or the server did because the ambient transaction had failed.
   */
  #noteFailure({ sent, scan }: Statement, scope: Scope, error: unknown): void {
    const ambient = codeOf(error) === IN_FAILED_TRANSACTION && scope instanceof Block && !this.own.innermost
    if (ambient || !isServerError(error)) this.#cutShort = true
    // A text with transaction control is sent in parts, and so is never marked as sent itself.
    if (!ambient && (sent || scan.commands.length > 1)) this.#used = true
  }

  #countAsUnfinished(counted: boolean): void {
    this.holder.unfinishedBorrowers += Number(counted) - Number(this.#countedAsUnfinished)
    this.#countedAsUnfinished = counted
  }

  #finished(statement: Statement): void {
    this.showMembers()
    this.running.delete(statement)
    this.usedJustNow()
    this.#dispatch()
  }

  #watchForLeak(): void {
    this.#leaks.arm(this.session.resources.options.leakTimeoutMillis)
  }
}

function goesAlone({ scan, streamer }: Statement): boolean {
  return scan.hasControl || streamer !== undefined
}
