import { Block, type Opener } from '../atomic/block.js'
import type { Ended } from '../atomic/outcome.js'

/** A block that keeps the turn for a borrower. It has no savepoint, so its failures are its parent's. */
export class Turn extends Block {
  constructor(parent: Block, opener: Opener) {
    super(parent.transactionConnection, parent, opener)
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
