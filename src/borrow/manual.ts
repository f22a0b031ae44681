import type { Modes } from '../scanner/control.js'
import type { OuterScope, Scope } from '../session/scope.js'
import { Block, EmptyStatement, type Opener } from '../atomic/block.js'
import { requireIsolation } from '../atomic/isolation.js'
import type { Outcome } from '../atomic/outcome.js'
import { Savepoint } from '../atomic/savepoint.js'
import { Transaction } from '../atomic/transaction.js'
import { Turn } from './turn.js'

/** Keeps the session in use, and watches for a leak, while a manual block is open. */
export interface BlockKeeper {
  hold(): void
  letGo(): void
  holdsUpParent(): void
}

/** A block that is opened and ended by calls, not by a function's outcome. */
export class ManualBlock {
  readonly block: Block
  readonly #started: Promise<void>
  readonly #ended: Promise<{ outcome: Outcome; error: unknown }>

  private constructor(make: (opener: Opener) => Block, keeper: BlockKeeper) {
    let held = false
    let started!: () => void
    let refused!: (error: unknown) => void
    let ended!: (ending: { outcome: Outcome; error: unknown }) => void
    this.#started = new Promise((resolve, reject) => ([started, refused] = [resolve, reject]))
    this.#ended = new Promise((resolve) => (ended = resolve))
    this.block = make({
      holdsUpParent: () => keeper.holdsUpParent(),
      started(): void {
        held = true
        keeper.hold()
        started()
      },
      ended(outcome, error): void {
        if (held) keeper.letGo()
        refused(error)
        ended({ outcome, error })
      },
    })
    this.block.open()
  }

  /** A transaction, or a savepoint if `scope` is in one. Resolves when its turn has come. */
  static async begin(scope: Scope, modes: Modes, keeper: BlockKeeper): Promise<ManualBlock> {
    const manual = new ManualBlock(
      (opener) =>
        scope instanceof Block
          ? new Savepoint(scope, modes.readOnly === true, '', opener)
          : new Transaction(scope as OuterScope, modes, '', opener),
      keeper,
    )
    await manual.#started
    if (modes.isolation) {
      await requireIsolation(manual.block, modes.isolation).catch(async (error) => {
        await manual.rollBack(error)
        throw error
      })
    }
    return manual
  }

  /** The connection of `parent`, for the caller alone. Resolves when its turn has come. */
  static async turn(parent: Block, keeper: BlockKeeper): Promise<ManualBlock> {
    const manual = new ManualBlock((opener) => new Turn(parent, opener), keeper)
    await manual.#started
    return manual
  }

  async commit(): Promise<void> {
    this.block.commit()
    const { outcome, error } = await this.#ended
    if (outcome !== 'committed') throw error
  }

  async rollBack(reason?: unknown): Promise<void> {
    this.block.rollBack(reason)
    await this.#ended
  }
}

/** Resolves once `block` has its connection. With `flush`, also once the server has run its BEGIN or SAVEPOINT. */
export function connected(block: Block, flush: boolean): Promise<unknown> {
  const empty = new EmptyStatement(flush)
  const promise = empty.promise()
  block.send(empty)
  return promise
}
