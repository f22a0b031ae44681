import type { TraceEvent } from '../diagnostics.js'
import { codeOf, CommitOutcomeUnknown, TransactionAborted, TransactionControl } from '../errors.js'
import type { Link } from '../wire/connection.js'
import { Statement } from '../wire/statement.js'
import type { FrozenIdentity } from '../session/identity.js'
import type { Borrower, Hold, Lender, Request } from '../session/scope.js'

export type Outcome = 'committed' | 'rolled back' | 'unknown'
export type Ended = (outcome: Outcome, error?: unknown) => void

/** Whoever has the turn on a line. */
export interface Driver {
  /** Does the next thing that it can. Called only while nothing is being sent. */
  step(): void
}

/** How long an abort waits for the answer to a COMMIT that has been sent. */
export const COMMIT_PATIENCE_MILLIS = 5000

export function unansweredCommit(abortReason: unknown): Error {
  return new Error(`COMMIT got no answer within ${COMMIT_PATIENCE_MILLIS} ms of the abort`, {
    cause: abortReason,
  })
}

/** A SQLSTATE that says COMMIT failed, rather than that the link did or that the server cannot tell. */
const DEFINITE = /^(?!08|40003)[0-9A-Z]{5}$/

/**
 * A transaction's one connection, and the control statements that are owed to it. Those travel with the
 * next statement, and are dropped if none comes.
 */
export class Line implements Borrower {
  readonly purpose = 'a transaction'
  readOnly: boolean
  event: TraceEvent | undefined
  /** The innermost scope that is running. */
  driver: Driver | undefined
  /** The isolation level in force, if known. */
  isolation: string | undefined
  /** The callers' statements that are being sent. Empty while only control statements are. */
  inFlight: Statement[] | undefined

  readonly #lender: Lender
  /** Until the server has run it. */
  #begin: string | undefined
  #owed: Statement[] = []
  #request: Request | undefined
  #hold: Hold | undefined
  #failure: { error: unknown } | undefined
  #pump: 'resting' | 'stepping' | 'stepping, with more to do' = 'resting'

  constructor(lender: Lender, begin: string, readOnly: boolean) {
    this.#lender = lender
    this.#begin = begin
    this.readOnly = readOnly
  }

  get identity(): FrozenIdentity {
    return this.#lender.identity
  }

  get link(): Link | undefined {
    return this.#hold?.link
  }

  /** Why no scope on this line can go on or commit: no connection, a lost one, or a failed control statement. */
  get failure(): { error: unknown } | undefined {
    const lost = this.#hold?.link.lost
    return this.#failure ?? (lost && { error: lost })
  }

  /** Lets the driver go on. A loop rather than recursion, as each step may end one of many siblings. */
  wake(): void {
    const stepping = this.#pump !== 'resting'
    this.#pump = 'stepping, with more to do'
    if (stepping) return
    try {
      while (this.#pump === 'stepping, with more to do') {
        this.#pump = 'stepping'
        if (!this.inFlight) this.driver?.step()
      }
    } finally {
      this.#pump = 'resting'
    }
  }

  /** A caller's SET TRANSACTION may change what BEGIN asked for. */
  forgetModes(): void {
    this.isolation = undefined
    this.readOnly = false
  }

  connect(): void {
    this.#request ??= this.#lender.lease(this)
  }

  granted(hold: Hold): void {
    this.#hold = hold
    this.wake()
  }

  refused(error: unknown): void {
    this.#failure = { error }
    this.wake()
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
    if (this.#begin) {
      const settings = this.#lender.settings?.statementsBefore(statements[0]) ?? []
      controls = [Statement.control(this.#begin), ...settings, ...controls]
    }
    const sent = shielded && controls.length > 0 ? [] : statements
    if (controls.length + sent.length === 0) return done()
    this.#transmit(controls, sent, false, done)
  }

  /** What was owed is dropped: it can only be the release of savepoints within this one. */
  rollBackTo(savepoint: string, done: () => void): void {
    if (this.failure) return done()
    const controls = [`ROLLBACK TO SAVEPOINT ${savepoint}`, `RELEASE SAVEPOINT ${savepoint}`]
    this.#transmit(
      controls.map((text) => Statement.control(text)),
      [],
      true,
      done,
    )
  }

  /** `whole` if the transaction is ending, when it no longer matters what a cancel hits. */
  interrupt(reason: unknown, whole: boolean): void {
    if (!this.inFlight) return
    for (const statement of this.inFlight) statement.abort(reason)
    this.#hold!.interrupt(reason, whole || this.inFlight.length > 0)
  }

  destroy(reason: Error): void {
    this.#hold?.destroy(reason)
  }

  /** COMMIT releases every savepoint, so nothing that is owed goes with it. */
  commit(ended: Ended): void {
    if (this.#begin) return this.release(() => ended('committed'))
    const hold = this.#hold!
    const commit = Statement.control('COMMIT')
    hold.send([commit], () => {
      const [outcome, error] = judge(commit, hold.link)
      if (outcome === 'unknown') hold.destroy(error as Error)
      this.release(() => ended(outcome, error))
    })
  }

  /** Rolls back whatever is open, and gives the connection back. */
  release(done: () => void): void {
    const request = this.#request
    this.#request = this.#hold = undefined
    if (request) request.release(done)
    else done()
  }

  #transmit(controls: Statement[], statements: Statement[], promptly: boolean, done: () => void): void {
    const hold = this.#hold!
    const owed = this.#owed
    if (owed.length > 0) this.#owed = []
    this.inFlight = statements
    const answered = (): void => {
      const finish = (): void => {
        this.inFlight = undefined
        done()
        this.wake()
      }
      if (this.#begin && hold.link.lost && !statements[0]?.streamer && this.#lender.passOver?.()) {
        for (const statement of [...owed, ...statements]) statement.record('none')
        this.#owed = owed
        return this.release(finish)
      }
      this.#begin = undefined
      const failed = controls.find(({ answer }) => answer === 'error')
      if (failed) this.#failure = { error: failed.outcome }
      else if (hold.link.status === 'idle' && !hold.link.lost) {
        this.#failure = { error: new TransactionControl('A statement ended the transaction that it ran in.') }
      }
      finish()
    }
    hold.send(controls.length > 0 ? controls.concat(statements) : statements, answered, promptly)
  }
}

function judge({ answer, outcome }: Statement, link: Link): [Outcome, unknown] {
  if (answer === 'result') {
    if ((outcome as { command?: string } | undefined)?.command !== 'ROLLBACK') return ['committed', undefined]
    return ['rolled back', new TransactionAborted('PostgreSQL answered COMMIT by rolling back.')]
  }
  if (!link.lost && DEFINITE.test(codeOf(outcome) ?? '')) return ['rolled back', outcome]
  const message =
    'COMMIT was sent but not answered, so the transaction may or may not have committed. ' +
    'Check for its effects before running it again.'
  return ['unknown', new CommitOutcomeUnknown(message, { cause: outcome })]
}
