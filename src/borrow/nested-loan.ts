import { TransactionClosed, type ConnectionLeak } from '../errors.js'
import type { Link } from '../wire/connection.js'
import type { Statement } from '../wire/statement.js'
import type { BorrowedClient } from './borrowed-client.js'
import type { Scope } from '../session/scope.js'
import { Block } from '../atomic/block.js'
import { Loan } from './loan.js'
import { connected, Manual } from './manual.js'

/**
 * A transaction's connection, borrowed. After `takeTurn` the borrower has it until its release. Otherwise
 * it takes a turn per statement, and keeps one only while a BEGIN, savepoint or stream of its own is open.
 */
export class NestedLoan extends Loan {
  readonly #origin: Block
  #turn: Block | undefined

  constructor(origin: Block) {
    if (!origin.accepts) throw new TransactionClosed()
    super(origin.session)
    this.#origin = origin
  }

  async takeTurn(): Promise<BorrowedClient> {
    this.#turn = (await Manual.turn(this.#origin, this)).block
    await connected(this.#turn, false).catch((error) => {
      this.release()
      throw error
    })
    return this.client
  }

  get link(): Link | undefined {
    return this.state === 'over' ? undefined : this.#origin.line.link
  }

  /** It is the transaction that is aborted, and that ends the loan's blocks. */
  abort(): undefined {}

  /** Used from an atomic of the same transaction, a client without a turn must not wait behind that atomic. */
  protected scope(): Scope {
    const origin = this.#origin
    const current = this.session.runtime.context.current
    const follows = origin.accepts && current instanceof Block && current.line === origin.line
    return this.#turn ?? (follows ? current : origin)
  }

  protected send(statement: Statement, scope: Scope): void {
    const held = this.own.innermost ?? this.#turn
    if (statement.scan.hasControl) this.actOut(statement, scope)
    else if (held || !statement.streamer) (held ?? scope).send(statement)
    else void this.#streamInTurn(statement, scope as Block)
  }

  protected giveBack(): void {
    this.#turn?.commit()
  }

  protected takeBack(error: ConnectionLeak): void {
    let transaction = this.#origin
    while (transaction.parent) transaction = transaction.parent
    transaction.line.destroy(error)
    transaction.rollBack(error, true)
  }

  async #streamInTurn(statement: Statement, parent: Block): Promise<void> {
    try {
      const { block } = await Manual.turn(parent, this)
      block.send(statement)
      block.commit()
    } catch (error) {
      statement.fail(error)
    }
  }
}
