import { Block, type Owner } from '../atomic/block.js'
import type { Ended } from '../atomic/line.js'

/** A borrower's hold on a transaction's connection. It has no savepoint, so its failures are its parent's. */
export class Turn extends Block {
  constructor(parent: Block, owner: Owner) {
    super(parent.session, parent.line, parent, owner)
    this.event = parent.event
  }

  override get failure(): { error: unknown } | undefined {
    return this.parent!.failure
  }

  override spoil(error: unknown, advice: string): void {
    this.parent!.spoil(error, advice)
  }

  override aborted(): ReturnType<Block['aborted']> {
    return this.parent!.aborted()
  }

  protected begin(): void {}

  protected keep(ended: Ended): void {
    ended('committed')
  }

  protected undo(done: () => void): void {
    done()
  }

  protected announceEnd(): void {}
}
