import { trace, type DiagnosticsEvents } from '../diagnostics.js'
import { ConnectionReleased } from '../errors.js'
import type { Link } from '../wire/connection.js'
import type { Claimant } from '../pool/fair-queue.js'
import type { Claim, Lending } from '../pool/pool.js'
import { Statement } from '../wire/statement.js'
import type { Place } from '../queue.js'
import type { Borrower, Hold } from './scope.js'
import type { Settings } from './settings.js'
import type { Session } from './session.js'

/**
 * One connection of a session, from the wish to its return. Every statement passes through `send`.
 *
 *     waiting (behind the cap, then on the pool) -> held -> returning -> over
 */
export class Lease implements Claim, Hold {
  readonly session: Session
  readonly claimant: Claimant
  readonly borrower: Borrower
  readonly pool: Lending
  /** The transaction that the borrower was detached from, if any. */
  readonly beside: Borrower | undefined
  readonly since = performance.now()
  state: 'waiting' | 'held' | 'returning' | 'over' = 'waiting'
  /** Set once granted. */
  link!: Link
  ticket: unknown
  /** The session's notes: where it stands, and whether that is within the cap. */
  place: Place<Lease> | undefined
  admitted = false
  settings: Settings | undefined

  #sending = false
  #whenClean: (() => void)[] | undefined
  #waitEvent: DiagnosticsEvents['wait'] | undefined
  #holdEvent: DiagnosticsEvents['connection'] | undefined

  constructor(session: Session, borrower: Borrower, pool: Lending, beside: Borrower | undefined) {
    this.session = session
    this.claimant = session.claimant
    this.borrower = borrower
    this.pool = pool
    this.beside = beside
    session.meter.waiting.start(this.since)
    if (trace.wait.on) {
      this.#waitEvent = trace.wait.start({ parent: borrower.event ?? session.event, session: session.name })
    }
  }

  describe(): string {
    return `"${this.session.name}" (${this.borrower.purpose}, ${this.#sending ? 'running' : 'idle'})`
  }

  granted(link: Link): void {
    const { session } = this
    const { meter } = session
    meter.lastProgress = this.#stopWaiting()
    meter.peak = Math.max(meter.peak, ++meter.held)
    this.state = 'held'
    this.link = link
    if (trace.connection.on) {
      const parent = this.borrower.event ?? session.event
      this.#holdEvent = trace.connection.start({ parent, session: session.name, connection: link.id })
    }
    this.borrower.granted(this)
  }

  refused(error: unknown): void {
    if (this.state !== 'waiting') return
    this.#stopWaiting(error)
    this.#end()
    this.borrower.refused(error)
  }

  send(statements: Statement[], done: () => void, promptly?: boolean): void {
    if (this.state === 'held') return this.#transmit(statements, done, promptly)
    statements[0]!.record('error', new ConnectionReleased('The connection has gone back to the pool.'))
    process.nextTick(done)
  }

  interrupt(reason: unknown, cancel: boolean): void {
    if (this.#sending) this.link.interrupt(reason, cancel)
  }

  destroy(reason: Error): void {
    if (this.state === 'held' || this.state === 'returning') this.link.destroy(reason)
  }

  /** Waits for the running statement, rolls back whatever is open, and keeps the connection. */
  clean(done: () => void): void {
    if (this.state === 'over' || (!this.#sending && this.#isClean())) return done()
    ;(this.#whenClean ??= []).push(done)
    if (!this.#sending) this.#rollBack()
  }

  release(done?: () => void): void {
    if (this.state === 'waiting') {
      this.#stopWaiting()
      this.#end()
    } else if (this.state === 'held') {
      this.state = 'returning'
    }
    this.clean(() => {
      if (this.state === 'returning') {
        this.session.meter.held--
        if (this.#holdEvent) trace.connection.end(this.#holdEvent, this.link.lost)
        this.#end()
      }
      done?.()
    })
  }

  #transmit(statements: Statement[], done: () => void, promptly: boolean | undefined): void {
    const { session, claimant } = this
    const { meter } = session
    const stream = statements.find(streams)
    if (stream?.streamer)
      stream.streamer.onProgress = (): void => void (meter.lastProgress = performance.now())
    if (!stream) meter.finite++
    if (this.settings) for (const each of statements) if (!each.ours) each.parsedUnder = this.settings.parsing
    meter.working.start(performance.now())
    claimant.changeRunning(1)
    this.#sending = true

    const answered = (): void => {
      this.#sending = false
      claimant.changeRunning(-1)
      meter.working.stop((meter.lastProgress = performance.now()))
      if (!stream) meter.finite--
      for (const { ours, answer } of statements) if (!ours && answer !== 'none') meter.statements++
      if (!this.borrower.readOnly) session.possibleWrites++
      done()
      if (this.#whenClean && !this.#sending) this.#rollBack()
    }
    this.link.send(statements, answered, promptly)
  }

  #isClean(): boolean {
    return this.link.status === 'idle' || this.link.lost !== undefined
  }

  #rollBack(): void {
    if (this.#isClean()) {
      const waiting = this.#whenClean!
      this.#whenClean = undefined
      for (const done of waiting) done()
      return
    }
    const rollback = Statement.control('ROLLBACK')
    const answered = (): void => {
      if (!this.#isClean()) this.link.destroy(new Error('ROLLBACK failed', { cause: rollback.outcome }))
    }
    this.#transmit([rollback], answered, true)
  }

  #stopWaiting(error?: unknown): number {
    const now = performance.now()
    this.session.meter.waiting.stop(now)
    if (this.#waitEvent) trace.wait.end(this.#waitEvent, error)
    return now
  }

  #end(): void {
    this.state = 'over'
    this.pool.giveBack(this, () => this.session.vacate(this))
  }
}

function streams(statement: Statement): boolean {
  return statement.streams
}
