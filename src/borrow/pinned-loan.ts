import type { ConnectionLeak } from '../errors.js'
import type { Link } from '../wire/connection.js'
import type { Statement } from '../wire/statement.js'
import type { BorrowedClient } from './borrowed-client.js'
import type { Lease } from '../session/lease.js'
import { Pin } from './pin.js'
import type { Lender, Request, Scope } from '../session/scope.js'
import { COMMIT_PATIENCE_MILLIS, unansweredCommit } from '../atomic/line.js'
import { Loan } from './loan.js'

/** A connection borrowed outside any transaction. It counts against the cap until its release. */
export class PinnedLoan extends Loan {
  #request: Request | undefined
  #lease: Lease | undefined
  #pin: Pin | undefined
  #refuse: ((error: unknown) => void) | undefined
  #returned: (() => void) | undefined

  start(lender: Lender): Promise<BorrowedClient> {
    this.hold()
    return new Promise((resolve, reject) => {
      this.#refuse = reject
      this.#request = lender.lease({
        purpose: 'a borrowed connection',
        event: lender.event,
        granted: (hold) => {
          this.#refuse = undefined
          this.#pin = new Pin((this.#lease = hold as Lease), lender)
          hold.link.watcher = { heard: this.client.heard, lost: (error): void => this.#lost(error) }
          this.usedJustNow()
          resolve(this.client)
        },
        refused: (error) => void this.abort(error),
      })
    })
  }

  get link(): Link | undefined {
    return this.state === 'over' ? undefined : this.#pin?.link
  }

  override isBusy(): boolean {
    return !this.#pin || super.isBusy()
  }

  override release(error?: unknown): void {
    if (error && this.state === 'lent') {
      this.#lease!.link.watcher = undefined
      this.#lease!.destroy(
        error instanceof Error ? error : new Error('The connection was released as broken'),
      )
    }
    super.release()
  }

  abort(reason: unknown): Promise<unknown> | undefined {
    if (this.state === 'over') return undefined
    this.#refuse?.(reason)
    this.revoke(reason)
    if ([...this.running].some(isCommit)) {
      const timer = setTimeout(() => this.#lease!.destroy(unansweredCommit(reason)), COMMIT_PATIENCE_MILLIS)
      return new Promise<void>((resolve) => (this.#returned = resolve)).then(() => clearTimeout(timer))
    }
    if (this.running.size === 0) return undefined
    for (const statement of this.running) statement.abort(reason)
    this.own.outermost?.block.rollBack(reason, true)
    this.#lease!.interrupt(reason, true)
    return undefined
  }

  protected scope(): Scope {
    return this.#pin!
  }

  protected send(statement: Statement, scope: Scope): void {
    if (statement.scan.hasControl && !this.#pin!.direct) this.actOut(statement, scope)
    else (this.own.innermost ?? scope).send(statement)
  }

  protected giveBack(): void {
    const returned = (): void => {
      this.#returned?.()
      this.letGo()
    }
    if (this.#request) this.#request.release(returned)
    else returned()
  }

  protected takeBack(error: ConnectionLeak): void {
    this.#lease!.destroy(error)
  }

  /** The slot need not wait for a release that may never come. */
  #lost(error: Error): void {
    if (this.state === 'lent') this.client.lost(error)
    // Not at once: what is running is about to get the server's own error.
    setImmediate(() => this.revoke(error))
  }
}

function isCommit({ scan }: Statement): boolean {
  return scan.commands.length === 1 && scan.commands[0]!.control?.kind === 'commit'
}
