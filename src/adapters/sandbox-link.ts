import type { Link, Status, Watcher } from '../pool/connection.js'
import type { Client } from '../pool/driver.js'
import { Statement } from '../pool/statement.js'
import type { Lease } from '../session/lease.js'

/** The sandbox's one real connection, as its stand-ins use it. */
export interface Shared {
  readonly real: Link
  /** Resolves when `link` may send. Rejects if it waits too long or `signal` fires. */
  enter(link: SandboxLink, signal?: AbortSignal): Promise<void>
  leave(link: SandboxLink): void
  /** SQL that puts the settings back as a transaction's end would, unless `link` runs inside another. */
  resetFor(link: SandboxLink): string
  /** Notes a plain SET, which outlasts transactions. */
  remember(text: string): void
}

const SAVEPOINT = 'SAVEPOINT pg_ambient_sandbox'
const UNDO = `ROLLBACK TO ${SAVEPOINT}; RELEASE ${SAVEPOINT}`
/** Checks the deferred constraints, and then defers them again. */
const CHECK =
  'SAVEPOINT pg_ambient_check; SET CONSTRAINTS ALL IMMEDIATE; ROLLBACK TO SAVEPOINT pg_ambient_check'

/** Runs one statement of ours on `link`. Rejects if it fails. */
export function execute<Result>(link: Link, text: string): Promise<Result> {
  const statement = Statement.control(text)
  const result = statement.promise<Result>()
  link.send([statement], () => statement.settle())
  return result
}

/** Stands in for a pooled connection. Its transactions, and its lone statements, are savepoints on the real one. */
export class SandboxLink implements Link {
  readonly id: number
  readonly client: Client
  readonly batches = false
  readonly lease: Lease
  status: Status = 'idle'
  lost: Error | undefined
  watcher: Watcher | undefined
  /** Whether its open transaction has done nothing but read from a cursor. */
  onlyReadsCursor = false

  readonly #shared: Shared
  #sending: AbortController | undefined
  #runsCallers = false
  #used = false

  constructor(shared: Shared, lease: Lease) {
    this.id = shared.real.id
    this.client = shared.real.client
    this.lease = lease
    this.#shared = shared
  }

  send(statements: Statement[], done: () => void): void {
    const sending = (this.#sending = new AbortController())
    if (this.lost) sending.abort(this.lost)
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
    void this.#abandon()
  }

  async #abandon(): Promise<void> {
    try {
      await this.#shared.enter(this)
    } catch {
      return // The sandbox has ended, and all is undone.
    }
    if (this.status !== 'idle') await this.#end(false).catch(() => {})
    this.#shared.leave(this)
  }

  async #runAll(statements: Statement[], signal: AbortSignal): Promise<void> {
    let current = statements[0]!
    let entered = false
    try {
      await this.#shared.enter(this, signal)
      entered = true
      for (current of statements) {
        signal.throwIfAborted()
        await this.#run(current, signal)
        if (current.answer === 'error') break
      }
    } catch (error) {
      current.record('error', error)
    }
    this.lost ??= this.#shared.real.lost
    if (entered) this.#shared.leave(this)
  }

  async #run(statement: Statement, signal: AbortSignal): Promise<void> {
    const { commands } = statement.scan
    const { control, modes, verb } = (commands.length === 1 && !statement.streamer && commands[0]) || {}
    if (control?.kind === 'commit' || control?.kind === 'rollback') {
      const keep = control.kind === 'commit' && this.status !== 'failed'
      await this.#end(keep)
      return statement.record('result', { command: keep ? 'COMMIT' : 'ROLLBACK' })
    }
    if (modes) {
      // A savepoint can be read-only, but cannot have an isolation level of its own.
      if (control) await this.#begin()
      if (modes.readOnly && this.status !== 'idle')
        await execute(this.#shared.real, 'SET TRANSACTION READ ONLY')
      return statement.record('result', {
        command: control ? 'BEGIN' : 'SET',
        rowCount: null,
        rows: [],
        fields: [],
      })
    }
    if (this.status !== 'idle') return this.#forward(statement, verb, signal)

    await this.#begin()
    await this.#forward(statement, verb, signal)
    const keep = this.#shared.real.status !== 'failed'
    if (keep && verb === 'set' && !/^\s*set\s+(local|constraints)\b/i.test(statement.text)) {
      this.#shared.remember(statement.text)
    }
    await this.#end(keep)
  }

  async #forward(statement: Statement, verb: string | undefined, signal: AbortSignal): Promise<void> {
    if (signal.aborted) return statement.record('error', signal.reason)
    const { real } = this.#shared
    if (!statement.ours) {
      this.onlyReadsCursor = this.#used ? this.onlyReadsCursor && verb === 'fetch' : verb === 'declare'
      this.#used = true
    }
    this.#runsCallers = !statement.ours
    await new Promise<void>((resolve) => real.send([statement], resolve))
    this.#runsCallers = false
    this.status = real.status
  }

  async #begin(): Promise<void> {
    await execute(this.#shared.real, SAVEPOINT)
    this.status = 'in transaction'
    this.#used = false
  }

  async #end(keep: boolean): Promise<void> {
    const { real } = this.#shared
    this.status = 'idle'
    this.onlyReadsCursor = false
    if (!keep) return execute(real, UNDO)
    await execute(real, `${CHECK}; RELEASE ${SAVEPOINT}; ${this.#shared.resetFor(this)}`).catch(
      async (error) => {
        await execute(real, UNDO)
        throw error
      },
    )
  }
}
