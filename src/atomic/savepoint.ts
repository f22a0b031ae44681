import { trace } from '../diagnostics.js'
import type { Statement } from '../wire/statement.js'
import { capture } from '../session/als-context.js'
import { Block, type Owner } from './block.js'
import type { Ended } from './line.js'

/** A block that can fail alone. If it runs no statement, the server never hears of it. */
export class Savepoint extends Block {
  readonly #readOnly: boolean
  readonly #name: string
  /** Its turn may come in a sibling's async context, and subscribers look for the caller's. */
  readonly #asCaller = trace.atomic.on ? capture() : undefined
  #opening: Statement | undefined

  constructor(parent: Block, readOnly: boolean, name: string, owner: Owner) {
    super(parent.session, parent.line, parent, owner)
    this.#readOnly = readOnly
    this.#name = name
  }

  /** Siblings never overlap, and each is released before the next, so the depth is name enough. */
  get #savepoint(): string {
    return `pg_ambient_${this.depth}`
  }

  protected begin(): void {
    this.#opening = this.line.owe(`SAVEPOINT ${this.#savepoint}`)
    // PostgreSQL restores this mode when the savepoint ends, whichever way it does.
    if (this.#readOnly) this.line.owe('SET TRANSACTION READ ONLY')
    const parent = this.parent!.event ?? this.session.event
    this.event = this.#asCaller?.(() =>
      trace.atomic.start({ parent, session: this.session.name, name: this.#name }),
    )
  }

  protected keep(ended: Ended): void {
    if (!this.line.withdraw(this.#opening!)) this.line.owe(`RELEASE SAVEPOINT ${this.#savepoint}`)
    ended('committed')
  }

  /** Sent at once, unlike a release, so that its locks are free when the caller hears of the failure. */
  protected undo(done: () => void): void {
    if (this.line.withdraw(this.#opening!)) done()
    else this.line.rollBackTo(this.#savepoint, done)
  }

  protected announceEnd(error: unknown): void {
    if (!this.event) return
    this.event.outcome = this.outcome!
    trace.atomic.end(this.event, error)
  }
}
