import type { Modes } from '../scanner/control.js'
import type { Lender, Scope } from '../session/scope.js'
import { Block, Marker, type Owner } from '../atomic/block.js'
import { requireIsolation } from '../atomic/isolation.js'
import type { Outcome } from '../atomic/line.js'
import { Savepoint } from '../atomic/savepoint.js'
import { Transaction } from '../atomic/transaction.js'
import { Turn } from './turn.js'

/** Answers for a manual block while it is open: nothing else would end it. */
export interface Keeper {
  hold(): void
  letGo(): void
  holdsUpParent(): void
}

/** A block that is opened and ended by calls, not by a function's outcome. */
export class Manual {
  readonly block: Block
  readonly #started: Promise<void>
  readonly #ended: Promise<{ outcome: Outcome; error: unknown }>

  private constructor(make: (owner: Owner) => Block, keeper: Keeper) {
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
  static async begin(scope: Scope, modes: Modes, keeper: Keeper): Promise<Manual> {
    const manual = new Manual(
      (owner) =>
        scope instanceof Block
          ? new Savepoint(scope, modes.readOnly === true, '', owner)
          : new Transaction(scope as Lender, modes, '', owner),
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
  static async turn(parent: Block, keeper: Keeper): Promise<Manual> {
    const manual = new Manual((owner) => new Turn(parent, owner), keeper)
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
  const marker = new Marker(flush)
  const promise = marker.promise()
  block.send(marker)
  return promise
}
