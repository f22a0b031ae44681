import { TransactionClosed, type ConnectionLeak } from '../errors.js'
import type { Connection } from '../wire/connection.js'
import type { Statement } from '../wire/statement.js'
import type { BorrowedClient } from './borrowed-client.js'
import type { Scope } from '../session/scope.js'
import { Block } from '../atomic/block.js'
import type { TransactionConnection } from '../atomic/transaction-connection.js'
import { Borrowing, type Borrower } from './borrowing.js'
import { connected, ManualBlock } from './manual.js'

/**
 * A transaction's connection, borrowed. After `takeTurn` the borrower has it until its release. Otherwise
 * it takes a turn per statement, and keeps one only while a BEGIN, savepoint or stream of its own is open.
 */
export class TransactionBorrowing extends Borrowing {
  readonly #origin: Block
  #turn: Block | undefined

  constructor(origin: Block, borrower: Borrower) {
    if (!origin.accepts) throw new TransactionClosed()
    super(origin.session, borrower)
    this.#origin = origin
    this.showMembers()
  }

  async takeTurn(): Promise<BorrowedClient> {
    this.#turn = (await ManualBlock.turn(this.#origin, this)).block
    return this.connect()
  }

  /** Gives the client once the transaction has its connection. */
  async connect(): Promise<BorrowedClient> {
    if (this.#turn || !this.connection) {
      await connected(this.#turn ?? this.#origin, false).catch((error) => {
        this.release()
        throw error
      })
    }
    this.showMembers()
    return this.client
  }

  get connection(): Connection | undefined {
    return this.state === 'over' ? undefined : this.#origin.transactionConnection.leased
  }

  /** It is the transaction that is aborted, and that ends the borrower's blocks. */
  abort(): undefined {}

  protected get holder(): TransactionConnection {
    return this.#origin.transactionConnection
  }

  /** Used from an atomic of the same transaction, a client without a turn must not wait behind that atomic. */
  protected scope(): Scope {
    const origin = this.#origin
    const current = origin.context.current
    const follows =
      origin.accepts &&
      current instanceof Block &&
      current.transactionConnection === origin.transactionConnection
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
    this.#origin.transactionConnection.destroy(error)
    this.#origin.outermost.rollBack(error, true)
  }

  async #streamInTurn(statement: Statement, parent: Block): Promise<void> {
    try {
      const { block } = await ManualBlock.turn(parent, this)
      block.send(statement)
      block.commit()
    } catch (error) {
      statement.fail(error)
    }
  }
}
