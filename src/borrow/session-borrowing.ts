import { COMMIT_PATIENCE_MILLIS, unansweredCommit } from '../atomic/outcome.js'
import type { TraceEvent } from '../diagnostics.js'
import { isError, type ConnectionLeak } from '../errors.js'
import type { Holder, Lease } from '../session/lease.js'
import type { OuterScope, Scope } from '../session/scope.js'
import { nextTurn, startWatchdog } from '../timers.js'
import type { Connection } from '../wire/connection.js'
import type { Statement } from '../wire/statement.js'
import type { BorrowedClient } from './borrowed-client.js'
import { BorrowedScope } from './borrowed-scope.js'
import { Borrowing, type Borrower } from './borrowing.js'

/** A connection borrowed outside any transaction. It counts against the cap until its release. */
export class SessionBorrowing extends Borrowing implements Holder {
  readonly purpose = 'a borrowed connection'
  readonly event: TraceEvent | undefined
  readonly detachedFrom: Holder | undefined
  readonly awaitsAnything = true
  unfinishedBorrowers = 0
  readonly #from: OuterScope
  #lease: Lease | undefined
  /** Set once the connection has been granted. */
  #scope: BorrowedScope | undefined
  #waiting: { resolve(client: BorrowedClient): void; reject(error: unknown): void } | undefined
  #returned: (() => void) | undefined

  constructor(from: OuterScope, borrower: Borrower) {
    super(from.session, borrower)
    this.event = from.event
    this.detachedFrom = from.detachedFrom
    this.#from = from
  }

  start(): Promise<BorrowedClient> {
    this.hold()
    return new Promise((resolve, reject) => {
      this.#waiting = { resolve, reject }
      this.#lease = this.#from.lease(this)
    })
  }

  granted(lease: Lease): void {
    this.#scope = new BorrowedScope(this.#from, (this.#lease = lease))
    lease.connection.watcher = { heard: this.client.heard, lost: (error): void => this.#lost(error) }
    this.usedJustNow()
    this.showMembers()
    this.#waiting!.resolve(this.client)
    this.#waiting = undefined
  }

  refused(error: unknown): void {
    void this.abort(error)
  }

  get connection(): Connection | undefined {
    return this.state === 'over' || !this.#scope ? undefined : this.#lease!.connection
  }

  override isBusy(): boolean {
    return !this.#scope || super.isBusy()
  }

  override release(error?: unknown): void {
    if (error && this.state === 'lent') {
      this.#lease!.connection.watcher = undefined
      this.#lease!.destroy(isError(error) ? error : new Error('The connection was released as broken'))
    }
    super.release(error)
  }

  abort(reason: unknown): Promise<unknown> | undefined {
    if (this.state === 'over') return undefined
    this.#waiting?.reject(reason)
    this.revoke(reason)
    if ([...this.running].some(isCommit)) {
      const giveUp = (): void => this.#lease!.destroy(unansweredCommit(reason))
      const watchdog = startWatchdog(giveUp, COMMIT_PATIENCE_MILLIS)
      return new Promise<void>((resolve) => (this.#returned = resolve)).then(() => watchdog.clear())
    }
    if (this.running.size === 0) return undefined
    for (const statement of this.running) statement.abort(reason)
    this.own.outermost?.block.rollBack(reason, true)
    this.#lease!.interrupt(reason, true)
    return undefined
  }

  protected get holder(): this {
    return this
  }

  protected scope(): Scope {
    return this.#scope!
  }

  protected send(statement: Statement, scope: Scope): void {
    if (statement.scan.hasControl && !this.#scope!.direct) this.actOut(statement, scope)
    else (this.own.innermost ?? scope).send(statement)
  }

  protected giveBack(): void {
    const returned = (): void => {
      this.#returned?.()
      this.letGo()
    }
    if (this.#lease) this.#lease.release(returned)
    else returned()
  }

  protected takeBack(error: ConnectionLeak): void {
    this.#lease!.destroy(error)
  }

  /** The pool's slot need not wait for a release that may never come. */
  #lost(error: Error): void {
    if (this.state === 'lent') this.client.lost(error)
    // Not at once: what is running is about to get the server's own error.
    nextTurn(() => this.revoke(error))
  }
}

function isCommit({ scan }: Statement): boolean {
  return scan.commands.length === 1 && scan.commands[0]!.control?.kind === 'commit'
}
