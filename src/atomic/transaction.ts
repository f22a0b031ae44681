import { trace } from '../diagnostics.js'
import { spellModes, type Modes } from '../scanner/control.js'
import type { Lender } from '../session/scope.js'
import { Block, type Owner } from './block.js'
import { Line, type Ended } from './line.js'

/** The outermost block: BEGIN, then COMMIT or ROLLBACK, on a connection leased at first use. */
export class Transaction extends Block {
  readonly #lender: Lender
  readonly #name: string

  constructor(lender: Lender, modes: Modes, name: string, owner: Owner) {
    super(
      lender.session,
      new Line(lender, `BEGIN${spellModes(modes)}`, modes.readOnly === true),
      undefined,
      owner,
    )
    this.line.isolation = modes.isolation
    this.#lender = lender
    this.#name = name
  }

  protected begin(): void {
    if (!trace.transaction.on) return
    const fields = { parent: this.#lender.event, session: this.session.name, name: this.#name }
    this.line.event = this.event = trace.transaction.start(fields)
  }

  protected keep(ended: Ended): void {
    this.line.commit(ended)
  }

  protected undo(done: () => void): void {
    this.line.release(done)
  }

  protected announceEnd(error: unknown): void {
    if (!this.event) return
    this.event.outcome = this.outcome!
    trace.transaction.end(this.event, error)
  }
}
