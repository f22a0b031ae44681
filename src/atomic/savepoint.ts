import { trace } from '../diagnostics.js'
import type { Statement } from '../wire/statement.js'
import { capture } from '../session/als-context.js'
import { eventFields } from '../session/scope.js'
import { Block, type Opener } from './block.js'
import type { Ended } from './outcome.js'

/** A block that can fail alone. If it runs no statement, the server never hears of it. */
export class Savepoint extends Block {
  readonly #readOnly: boolean
  readonly #name: string
  /** Its turn may come in a sibling's async context, and subscribers look for the caller's. */
  readonly #asCaller = trace.atomic.on ? capture() : undefined
  #opening: Statement | undefined

  constructor(parent: Block, readOnly: boolean, name: string, opener: Opener) {
    super(parent.transactionConnection, parent, opener)
    this.#readOnly = readOnly
    this.#name = name
  }

  /** Siblings never overlap, and each is released before the next, so the depth is name enough. */
  get #savepoint(): string {
    return `pg_ambient_${this.depth}`
  }

  protected begin(): void {
    this.#opening = this.transactionConnection.owe(`SAVEPOINT ${this.#savepoint}`)
    // PostgreSQL restores this mode when the savepoint ends, whichever way it does.
    if (this.#readOnly) this.transactionConnection.owe('SET TRANSACTION READ ONLY')
    this.event = this.#asCaller?.(() =>
      trace.atomic.start({ ...eventFields(this.parent!), name: this.#name }),
    )
  }

  protected keep(ended: Ended): void {
    if (!this.transactionConnection.withdraw(this.#opening!))
      this.transactionConnection.owe(`RELEASE SAVEPOINT ${this.#savepoint}`)
    ended('committed')
  }

  /** Sent at once, unlike a release, so that its locks are free when the caller hears of the failure. */
  protected undo(done: () => void): void {
    if (this.transactionConnection.withdraw(this.#opening!)) done()
    else this.transactionConnection.rollBackTo(this.#savepoint, done)
  }

  protected announceEnd(error: unknown): void {
    if (!this.event) return
    this.event.outcome = this.outcome!
    trace.atomic.end(this.event, error)
  }
}
