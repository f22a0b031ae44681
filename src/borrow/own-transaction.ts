import { TransactionClosed, TransactionControl } from '../errors.js'
import { Result } from '../wire/pg-private.js'
import { Statement } from '../wire/statement.js'
import { spellModes, type Control, type Modes } from '../scanner/control.js'
import type { Command } from '../scanner/scan.js'
import type { Scope } from '../session/scope.js'
import { Block } from '../atomic/block.js'
import { ManualBlock, type BlockKeeper } from './manual.js'

/**
 * One thing that the borrower has open. An `implicit` one holds the commands of a string that come before
 * its BEGIN or COMMIT, as in PostgreSQL. A `turn` holds savepoints that were made without a BEGIN.
 */
interface Level {
  kind: 'begin' | 'implicit' | 'turn' | 'savepoint'
  readonly name?: string
  readonly manual: ManualBlock
}

function tagged(command: string): Result {
  return Object.assign(new Result(), { command })
}

/**
 * A borrower's own transaction control, acted out with blocks. None of its control statements reaches the
 * server, so none can end the ambient transaction, touch another's savepoint or shed the settings.
 * Give it one statement at a time.
 */
export class OwnTransaction {
  readonly #levels: Level[] = []
  readonly #keeper: BlockKeeper
  /** Libraries send ROLLBACK after their BEGIN or COMMIT has failed. */
  #expectsRollback = false

  constructor(keeper: BlockKeeper) {
    this.#keeper = keeper
  }

  /** Where the borrower's statements belong, if it has anything open. */
  get innermost(): Block | undefined {
    return this.#levels.at(-1)?.manual.block
  }

  get outermost(): ManualBlock | undefined {
    return this.#levels[0]?.manual
  }

  /** Runs a text that holds transaction control, and gives what `pg` would. */
  async run(statement: Statement, base: Scope): Promise<unknown> {
    const { commands } = statement.scan
    if (
      statement.streamer ||
      statement.values?.length ||
      commands.some(({ control }) => control?.kind === 'other')
    ) {
      throw new TransactionControl(
        'This transaction control cannot be used in a transaction or a session with settings. Use a plain ' +
          'BEGIN, COMMIT, ROLLBACK or savepoint command, without parameters.',
      )
    }
    if (base instanceof Block) this.#refuseStrayEnd(commands)
    this.#expectsRollback = false
    const results: unknown[] = []
    try {
      for (const { text, control } of commands) {
        if (control) results.push(tagged(await this.#apply(control, base)))
        else results.push(await this.#runPlain(text, statement, base))
      }
    } catch (error) {
      if (this.#levels[0]?.kind === 'implicit') await this.#rollBack(0)
      throw error
    }
    if (this.#levels[0]?.kind === 'implicit') await this.#commit(0)
    return results.length === 1 ? results[0] : results
  }

  /** At release: an open BEGIN is rolled back, while work under bare savepoints stands. */
  async close(): Promise<void> {
    if (this.#levels[0]?.kind === 'turn') {
      const failure = this.innermost!.failure
      if (failure) this.outermost!.block.spoil(failure.error, 'A statement on a borrowed connection failed.')
      await this.#commit(0).catch(() => {})
    }
    if (this.#levels.length > 0) await this.#rollBack(0)
  }

  /** Before anything runs, so that the commands ahead of the stray one do not stand without it. */
  #refuseStrayEnd(commands: readonly Command[]): void {
    let open = this.#levels[0]?.kind === 'begin'
    for (const [at, { control }] of commands.entries()) {
      if (control?.kind === 'begin') open = true
      if (control?.kind !== 'commit' && control?.kind !== 'rollback') continue
      if (!open && !(at === 0 && control.kind === 'rollback' && this.#expectsRollback)) {
        throw refusal(`${control.kind.toUpperCase()} would end a transaction that this client did not begin`)
      }
      open = false
    }
  }

  async #runPlain(text: string, whole: Statement, base: Scope): Promise<unknown> {
    if (this.#levels.length === 0 && !(base instanceof Block)) await this.#push('implicit', base)
    const { rowMode, types } = whole.config ?? {}
    const part = Statement.from({ text, rowMode, types })
    part.listener = whole.listener
    const result = part.promise()
    ;(this.innermost ?? base).send(part)
    return result
  }

  async #apply(control: Control, base: Scope): Promise<string> {
    const first = this.#levels[0]
    switch (control.kind) {
      case 'begin':
        if (first) await this.#beginAgain(first, control.modes)
        else await this.#orExpectRollback(this.#push('begin', base, control))
        return 'BEGIN'
      case 'commit':
      case 'rollback':
        if (first && first.kind !== 'turn') return this.#orExpectRollback(this.#finish(control.kind))
        return control.kind.toUpperCase()
      case 'savepoint':
        if (!first && base instanceof Block) {
          this.#levels.push({ kind: 'turn', manual: await ManualBlock.turn(base, this.#keeper) })
        }
        if (!this.innermost || first?.kind === 'implicit') throw refusal('SAVEPOINT needs a transaction')
        await this.#push('savepoint', this.innermost, control)
        return 'SAVEPOINT'
      case 'release':
        await this.#release(this.#find(control.name))
        return 'RELEASE'
      case 'rollback to':
        await this.#rollBack(this.#find(control.name))
        await this.#push('savepoint', this.innermost!, control)
        return 'ROLLBACK'
      case 'other':
        throw refusal('This command cannot be mapped')
    }
  }

  /** As in PostgreSQL, a BEGIN in an open transaction only sets its modes. */
  async #beginAgain(first: Level, modes: Modes): Promise<void> {
    if (first.kind === 'turn') throw refusal('BEGIN cannot follow a savepoint that is still open')
    const innermost = this.#healthyInnermost()
    if (Object.keys(modes).length > 0) {
      const statement = new Statement(`SET TRANSACTION${spellModes(modes)}`)
      const result = statement.promise()
      innermost.send(statement)
      await result
    }
    first.kind = 'begin'
  }

  async #orExpectRollback<T>(step: Promise<T>): Promise<T> {
    try {
      return await step
    } catch (error) {
      this.#expectsRollback = true
      throw error
    }
  }

  async #push(kind: Level['kind'], scope: Scope, control?: Control): Promise<void> {
    const manual = await ManualBlock.begin(
      scope,
      control?.kind === 'begin' ? control.modes : {},
      this.#keeper,
    )
    this.#levels.push({ kind, manual, ...(control && 'name' in control && { name: control.name }) })
  }

  /** As PostgreSQL does, it answers the COMMIT of failed work with the tag ROLLBACK. */
  async #finish(kind: 'commit' | 'rollback'): Promise<string> {
    const innermost = this.innermost!
    if (
      kind === 'commit' &&
      (!innermost.failure || innermost.transactionConnection.failure || !innermost.accepts)
    ) {
      await this.#commit(0)
      return 'COMMIT'
    }
    await this.#rollBack(0)
    return 'ROLLBACK'
  }

  async #release(from: number): Promise<void> {
    this.#healthyInnermost()
    await this.#commit(from === 1 && this.#levels[0]!.kind === 'turn' ? 0 : from)
  }

  #healthyInnermost(): Block {
    const innermost = this.innermost!
    if (!innermost.accepts) throw new TransactionClosed()
    if (innermost.failure) throw innermost.aborted()
    return innermost
  }

  #find(name: string): number {
    const at = this.#levels.findLastIndex((level) => level.name === name)
    if (at >= 0) return at
    const error = refusal(`This client has no savepoint named "${name}"`)
    this.innermost?.spoil(error, 'A borrowed connection named a savepoint that it had not made.')
    throw error
  }

  async #commit(from: number): Promise<void> {
    try {
      while (this.#levels.length > from) {
        await this.#levels.at(-1)!.manual.commit()
        this.#levels.pop()
      }
    } catch (error) {
      await this.#rollBack(from)
      throw error
    }
  }

  async #rollBack(from: number): Promise<void> {
    await this.#levels[from]!.manual.rollBack()
    this.#levels.length = from
  }
}

function refusal(what: string): TransactionControl {
  return new TransactionControl(`${what}. A borrowed connection may only end what it began itself.`)
}
