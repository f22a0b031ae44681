import type { TraceEvent } from '../diagnostics.js'
import { TransactionControl } from '../errors.js'
import type { Lender } from '../pool/request.js'
import { spellModes, type Modes } from '../scanner/control.js'
import type { Holder, Lease } from '../session/lease.js'
import type { OuterScope } from '../session/scope.js'
import type { Connection } from '../wire/connection.js'
import { Statement } from '../wire/statement.js'
import { judge, type Ended } from './outcome.js'
import { Pump } from './pump.js'

/**
 * A transaction's one connection, leased at first use, and the control statements that are owed to it.
 * Those travel with the next statement, and are dropped if none comes.
 */
export class TransactionConnection implements Holder {
  readonly purpose = 'a transaction'
  /** The scope that the transaction was begun in. */
  readonly scope: OuterScope
  readonly detachedFrom: Holder | undefined
  readonly pump = new Pump()
  readOnly: boolean
  event: TraceEvent | undefined
  unfinishedBorrowers = 0
  /** The isolation level in force, if known. */
  isolation: string | undefined
  /** The callers' statements that are being sent. It is empty while only control statements are. */
  inFlight: Statement[] | undefined

  readonly #lender: Lender | undefined
  /** The text of its BEGIN, until the server has run it. */
  #pendingBegin: string | undefined
  #owed: Statement[] = []
  /** The lease, from when it is asked for. */
  #requested: Lease | undefined
  /** The same lease, once it has a connection. */
  #granted: Lease | undefined
  /** Whether the connection was asked for before there was a statement to send. */
  #leasedEarly = false
  #failure: { error: unknown } | undefined

  constructor(scope: OuterScope, asked: Modes, lender: Lender | undefined) {
    const modes = scope.settings?.modesWith(asked) ?? asked
    this.scope = scope
    this.detachedFrom = scope.detachedFrom
    this.#lender = lender
    this.#pendingBegin = `BEGIN${spellModes(modes)}`
    this.readOnly = modes.readOnly === true
    this.isolation = modes.isolation
  }

  /** The connection itself, once there is one. */
  get leased(): Connection | undefined {
    return this.#granted?.connection
  }

  /** Why none of its blocks can go on or commit: no connection, a lost one, or a failed control statement. */
  get failure(): { error: unknown } | undefined {
    const lost = this.leased?.lost
    return this.#failure ?? (lost && { error: lost })
  }

  /** A caller's SET may change what BEGIN asked for, and so may a statement that is known only by its name. */
  noteStatement({ scan, text }: Statement): void {
    if (scan.setsModes) this.isolation = undefined
    if (
      this.readOnly &&
      (text === '' || scan.commands.some(({ verb }) => verb === 'set' || verb === 'reset'))
    ) {
      this.readOnly = false
    }
  }

  /** `early` says that no statement is waiting to be sent. */
  connect(early: boolean): void {
    if (this.#requested) return
    this.#leasedEarly = early
    this.#requested = this.scope.lease(this, this.#lender)
  }

  granted(lease: Lease): void {
    this.#granted = lease
    this.pump.wake()
  }

  refused(error: unknown): void {
    this.#failure = { error }
    this.pump.wake()
  }

  owe(text: string): Statement {
    const control = Statement.control(text)
    this.#owed.push(control)
    return control
  }

  /** If `control` has not been sent, drops it and all that was owed after it. */
  withdraw(control: Statement): boolean {
    const at = this.#owed.lastIndexOf(control)
    if (at >= 0) this.#owed.length = at
    return at >= 0
  }

  /**
   * Sends what is owed, then the statements. Any that are left unanswered are to be sent again.
   * With `shielded` the owed ones go alone, so that cancelling a statement cannot hit them.
   */
  send(statements: Statement[], shielded: boolean, done: () => void): void {
    let controls = this.#owed
    if (this.#pendingBegin) {
      // The choice of a replica must allow for all that the session wrote before the first statement.
      if (this.#leasedEarly && this.#lender?.hasBetter?.()) return this.release(() => this.#sent(done))
      const settings = this.scope.settings?.statementsBefore(statements[0]) ?? []
      controls = [Statement.control(this.#pendingBegin), ...settings, ...controls]
    }
    const sent = shielded && controls.length > 0 ? [] : statements
    if (controls.length + sent.length === 0) return done()
    this.#transmit(controls, sent, false, done)
  }

  /** What was owed is dropped: it can only be the release of savepoints within this one. */
  rollBackTo(savepoint: string, done: () => void): void {
    if (this.failure) return done()
    const texts = [`ROLLBACK TO SAVEPOINT ${savepoint}`, `RELEASE SAVEPOINT ${savepoint}`]
    const controls = texts.map((text) => Statement.control(text))
    this.#transmit(controls, [], true, done)
  }

  /** `whole` says that the transaction is ending, so it no longer matters what a cancel hits. */
  interrupt(reason: unknown, whole: boolean): void {
    if (!this.inFlight) return
    for (const statement of this.inFlight) statement.abort(reason)
    this.#granted!.interrupt(reason, whole || this.inFlight.length > 0)
  }

  destroy(reason: Error): void {
    this.#granted?.destroy(reason)
  }

  /**
   * Ends the transaction with COMMIT, or with `ending`, whose last statement decides the outcome.
   * That releases every savepoint, so nothing that is owed goes with it.
   */
  commit(ended: Ended, ending: Statement[] = [Statement.control('COMMIT')]): void {
    if (this.#pendingBegin) return this.release(() => ended('committed'))
    const lease = this.#granted!
    lease.send(ending, () => {
      const last = ending.at(-1)!
      const failed = ending.find((statement) => statement.answer === 'error') ?? last
      // An earlier statement may fail only because the connection was lost after all of them had run.
      if (failed !== last) last.record('error', failed.reply)
      last.mayHaveRun = last.sent && failed.mayHaveRun
      const [outcome, error] = judge(last, last.scan.commands[0]!.verb.toUpperCase())
      if (outcome === 'unknown') lease.destroy(error as Error)
      this.release(() => ended(outcome, error))
    })
  }

  /** Rolls back whatever is open, and gives the connection back. */
  release(done: () => void): void {
    const lease = this.#granted ?? this.#requested
    this.#requested = this.#granted = undefined
    if (lease) this.scope.release(lease, done)
    else done()
  }

  /** Whatever was owed is now either among `controls`, or dropped. */
  #transmit(controls: Statement[], statements: Statement[], promptly: boolean, done: () => void): void {
    const lease = this.#granted!
    const { connection } = lease
    const owed = this.#owed
    if (owed.length > 0) this.#owed = []
    this.inFlight = statements
    this.pump.paused = true
    const answered = (): void => {
      // A replica's first statements only read, so they can be sent again elsewhere.
      if (this.#pendingBegin && connection.lost && !statements[0]?.streamer && this.#lender?.hasBetter?.()) {
        for (const statement of [...owed, ...statements]) statement.record('none')
        this.#owed = owed
        return this.release(() => this.#sent(done))
      }
      this.#pendingBegin = undefined
      const failed = controls.find(({ answer }) => answer === 'error')
      if (failed) this.#failure = { error: failed.reply }
      else if (connection.status === 'idle' && !connection.lost) {
        this.#failure = { error: new TransactionControl('A statement ended the transaction that it ran in.') }
      }
      this.#sent(done)
    }
    lease.send(controls.length > 0 ? controls.concat(statements) : statements, answered, promptly)
  }

  #sent(done: () => void): void {
    this.inFlight = undefined
    this.pump.paused = false
    done()
    this.pump.wake()
  }
}
