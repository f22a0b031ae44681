import { TransactionConnection } from '../atomic/transaction-connection.js'
import { TransactionClosed } from '../errors.js'
import type { Connection, Watcher } from '../wire/connection.js'
import type { Client } from '../wire/pg-private.js'
import type { Statement } from '../wire/statement.js'
import type { Status } from '../wire/status.js'
import type { Command } from '../scanner/scan.js'
import type { Lease } from '../session/lease.js'
import { BEGIN, execute, FAIL, SAVEPOINT, UNDO } from './sandbox-sql.js'

/** The sandbox's one real connection, as its stand-ins use it. */
export interface Shared {
  readonly real: Connection
  /** Resolves when `connection` may send. Rejects if it waits too long or `signal` fires. */
  enter(connection: SandboxConnection, signal?: AbortSignal): Promise<void>
  leave(connection: SandboxConnection): void
  /** The SQL that keeps the work of `connection`. */
  commitText(connection: SandboxConnection): string
}

const DECLARES_CURSOR = /^DECLARE (pg_ambient_cursor_\d+) /
const SETS_FOR_GOOD =
  /^\s*(reset\b|set\s+(?!\s|local\b|constraints\b)|select\s+(pg_catalog\.)?set_config\(.*false\s*\)\s*$)/is

/**
 * Stands in for a pooled connection. Its transactions and its lone statements are savepoints on the real one.
 *
 * The transaction that `db.cursor` begins for itself is the exception: each of its statements is a savepoint,
 * so that others get their turn between batches, and nothing of theirs is undone with it.
 */
export class SandboxConnection implements Connection {
  readonly id: number
  readonly client: Client
  readonly batches = false
  readonly lease: Lease
  /** What a connection of its own would report. Between two `send`s the real one is never failed. */
  status: Status = 'idle'
  lost: Error | undefined
  watcher: Watcher | undefined

  readonly #shared: Shared
  /** Those that it has open on the real connection, outermost first. */
  #savepoints: string[] = []
  /** Its settings. A commit takes them off the real connection, so each savepoint starts with them. */
  readonly #settings: { text: string; values?: unknown[] | undefined }[] = []
  /** The name of the cursor, if it serves `db.cursor`. */
  #cursor: string | undefined
  #sending: AbortController | undefined
  #runsCallers = false

  constructor(shared: Shared, lease: Lease) {
    this.id = shared.real.id
    this.client = shared.real.client
    this.lease = lease
    this.#shared = shared
  }

  get hasSavepoint(): boolean {
    return this.#savepoints.length > 0
  }

  /** Whether all that it has left to do is to fetch from a cursor and close it. */
  get onlyFetches(): boolean {
    return this.#cursor !== undefined && this.status !== 'idle'
  }

  send(statements: Statement[], done: () => void): void {
    const sending = (this.#sending = new AbortController())
    if (this.lost) sending.abort(this.lost)
    if (this.status === 'idle' && !(this.lease.holder instanceof TransactionConnection)) {
      this.#cursor = DECLARES_CURSOR.exec(statements.at(-1)!.text)?.[1]
    }
    void this.#runAll(statements, sending.signal).then(() => {
      this.#sending = undefined
      done()
    })
  }

  interrupt(reason: unknown, cancel: boolean): void {
    if (!cancel) return
    this.#sending?.abort(reason)
    if (this.#runsCallers) this.#shared.real.interrupt(reason, true)
  }

  destroy(reason: Error): void {
    if (this.lost) return
    this.lost = reason
    this.interrupt(reason, true)
    this.watcher?.lost(reason)
    if (this.#sending || this.status !== 'idle') void this.#abandon()
  }

  async #abandon(): Promise<void> {
    try {
      await this.#shared.enter(this)
    } catch {
      return // It has no savepoint, or the sandbox has ended and all is undone.
    }
    await this.#finish(false).catch(() => {})
    this.#shared.leave(this)
  }

  async #runAll(statements: Statement[], signal: AbortSignal): Promise<void> {
    let current = statements[0]!
    let entered = false
    try {
      await this.#shared.enter(this, signal)
      entered = true
      const cause = this.#shared.real.lost
      if (cause)
        throw new TransactionClosed("The sandbox's connection was lost, and all its work with it.", { cause })
      for (current of statements) {
        signal.throwIfAborted()
        await this.#run(current, signal)
        if (current.answer === 'error') break
      }
    } catch (error) {
      if (current.answer !== 'error') current.record('error', error)
    }
    if (current.answer === 'error' && this.status !== 'idle') this.status = 'failed'
    this.lost ??= this.#shared.real.lost
    if (entered) this.#shared.leave(this)
  }

  async #run(statement: Statement, signal: AbortSignal): Promise<void> {
    const { commands } = statement.scan
    const command = commands.length === 1 && !statement.streamer ? commands[0] : undefined
    const kind = command?.control?.kind
    if (kind === 'commit' || kind === 'rollback') {
      const keep = kind === 'commit' && this.status !== 'failed'
      await this.#finish(keep)
      return answer(statement, keep ? 'COMMIT' : 'ROLLBACK')
    }
    if (kind === 'begin') {
      if (!this.#cursor) await this.#open()
      this.status = 'in transaction'
    }
    if (command?.modes && this.status !== 'failed') {
      // A savepoint can be read-only, but cannot have an isolation level of its own.
      if (command.modes.readOnly && this.hasSavepoint) {
        await execute(this.#shared.real, 'SET TRANSACTION READ ONLY')
      }
      return answer(statement, kind ? 'BEGIN' : 'SET')
    }
    if (this.hasSavepoint) return this.#runInTransaction(statement, command, signal)
    if (this.#cursor && statement.ours) {
      this.#settings.push(statement)
      return answer(statement, 'SET')
    }
    await this.#runAlone(statement, signal)
  }

  async #runAlone(statement: Statement, signal: AbortSignal): Promise<void> {
    await this.#open()
    await this.#forward(statement, signal)
    await this.#close(statement.answer !== 'error')
    if (statement.answer === 'error') return
    for (const { text } of statement.scan.commands) {
      if (SETS_FOR_GOOD.test(text)) this.#settings.push({ text, values: statement.encoded })
    }
  }

  /**
   * After an error the real connection goes back to the innermost savepoint at once, as the caller will have
   * to in the end, so that detached work can run meanwhile. Further statements find it failed again.
   */
  async #runInTransaction(
    statement: Statement,
    command: Command | undefined,
    signal: AbortSignal,
  ): Promise<void> {
    const { real } = this.#shared
    const control = command?.control
    if (this.status === 'failed' && control?.kind !== 'rollback to') await execute(real, FAIL).catch(() => {})
    await this.#forward(statement, signal)
    if (real.status === 'failed') {
      this.status = 'failed'
      await execute(real, `ROLLBACK TO ${this.#savepoints.at(-1)}`).catch(() => {})
    } else if (statement.answer === 'result' && control && 'name' in control) {
      // Only the core's own savepoints come this far, and their names need no quotes.
      const at = this.#savepoints.lastIndexOf(control.name)
      if (control.kind === 'savepoint') this.#savepoints.push(control.name)
      else this.#savepoints.length = control.kind === 'release' ? at : at + 1
      this.status = 'in transaction'
    }
  }

  async #forward(statement: Statement, signal: AbortSignal): Promise<void> {
    if (signal.aborted) return statement.record('error', signal.reason)
    this.#runsCallers = !statement.ours
    await new Promise<void>((resolve) => this.#shared.real.send([statement], resolve))
    this.#runsCallers = false
    if (signal.aborted && statement.answer === 'error') statement.record('error', signal.reason)
  }

  async #finish(keep: boolean): Promise<void> {
    this.status = 'idle'
    if (this.hasSavepoint) return this.#close(keep)
    if (!this.#cursor) return
    const { real } = this.#shared
    // Undoing does not reopen a cursor, and hides the error if it never was open.
    await execute(real, `${BEGIN}; CLOSE ${this.#cursor}`).catch(() => {})
    await execute(real, UNDO)
  }

  async #open(): Promise<void> {
    const { real } = this.#shared
    await execute(real, BEGIN)
    this.#savepoints = [SAVEPOINT]
    try {
      for (const { text, values } of this.#settings) await execute(real, text, values)
    } catch (error) {
      await this.#close(false)
      throw error
    }
  }

  async #close(keep: boolean): Promise<void> {
    const { real } = this.#shared
    this.#savepoints = []
    if (!keep) return execute(real, UNDO)
    try {
      await execute(real, this.#shared.commitText(this))
    } catch (error) {
      await execute(real, UNDO).catch(() => {})
      throw error
    }
  }
}

function answer(statement: Statement, command: string): void {
  statement.record('result', { command, rowCount: null, oid: null, rows: [], fields: [] })
}
