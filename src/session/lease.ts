import { trace, type DiagnosticsEvents, type TraceEvent } from '../diagnostics.js'
import { ConnectionReleased } from '../errors.js'
import type { Contender } from '../pool/fair-queue.js'
import { ConnectionRequest, type Lender } from '../pool/request.js'
import type { Place } from '../queue.js'
import { nextTick, now } from '../timers.js'
import type { Connection } from '../wire/connection.js'
import { Statement } from '../wire/statement.js'
import type { Meter } from './meter.js'

/** What a lease is for: a lone statement, a transaction or a borrowed connection. */
export interface Holder {
  /** What it is, for an error that names the holders. */
  readonly purpose: string
  readonly event: TraceEvent | undefined
  /** The transaction that it was detached from, which may be waiting for it. */
  readonly detachedFrom: Holder | undefined
  /** True if nothing that it sends can write. */
  readonly readOnly?: boolean
  /** True if any work of the session may be what it is waiting for. */
  readonly awaitsAnything?: boolean
  /** While this is above zero, the connection may carry a borrower's state, and is closed at its return. */
  readonly unfinishedBorrowers?: number
  granted(lease: Lease): void
  refused(error: unknown): void
}

/** The session, as its leases and the wait clock see it. */
export interface LeaseOwner {
  readonly name: string
  readonly event: TraceEvent | undefined
  readonly meter: Meter
  readonly contender: Contender
  readonly acquireTimeoutMillis: number
  /** The leases that have a connection. */
  heldLeases(): Lease[]
  leaseEnded(lease: Lease): void
}

/**
 * A session's use of one connection, from the request to the return. It is the only way from a scope to a
 * connection. It keeps the session's counts, and rolls back whatever is open before the connection goes back.
 *
 *     waiting (behind the cap, then on the pool) -> held -> returning -> over
 */
export class Lease extends ConnectionRequest {
  readonly session: LeaseOwner
  readonly holder: Holder
  readonly lender: Lender
  readonly since = now()
  state: 'waiting' | 'held' | 'returning' | 'over' = 'waiting'
  /** Set once granted. Send on the lease, not on this. */
  connection!: Connection
  grantedAt = 0
  /** How many leases use the connection together. */
  sharers = 1
  /** A finite statement ends by itself. A stream lasts for as long as its consumer likes. */
  running: 'nothing' | 'finite' | 'stream' = 'nothing'

  // The session keeps its notes on the lease in these.
  placeInSession: Place<Lease> | undefined
  withinCap = false

  /** The settings that decide how the server parses its statements. */
  readonly #parsedUnder: string
  #whenClean: (() => void)[] | undefined
  #waitEvent: DiagnosticsEvents['wait'] | undefined
  #holdEvent: DiagnosticsEvents['connection'] | undefined

  constructor(
    session: LeaseOwner,
    holder: Holder,
    lender: Lender,
    group: string | undefined,
    parsedUnder: string,
  ) {
    super(session.contender, group)
    this.session = session
    this.holder = holder
    this.lender = lender
    this.#parsedUnder = parsedUnder
    session.meter.waiting.start(this.since)
    if (trace.wait.on) this.#waitEvent = trace.wait.start(this.#eventFields())
  }

  describe(): string {
    return `"${this.session.name}" (${this.holder.purpose}, ${this.running === 'nothing' ? 'idle' : 'running'})`
  }

  granted(connection: Connection): void {
    const { meter } = this.session
    meter.lastProgress = this.grantedAt = this.#stopWaiting()
    meter.peak = Math.max(meter.peak, ++meter.held)
    this.state = 'held'
    this.connection = connection
    if (trace.connection.on) {
      this.#holdEvent = trace.connection.start({ ...this.#eventFields(), connection: connection.id })
    }
    this.holder.granted(this)
  }

  refused(error: unknown): void {
    if (this.state !== 'waiting') return
    this.#stopWaiting(error)
    this.#end()
    this.holder.refused(error)
  }

  send(statements: Statement[], done: () => void, promptly?: boolean): void {
    if (this.state === 'held') return this.#transmit(statements, done, promptly)
    statements[0]!.record('error', new ConnectionReleased('The connection has gone back to the pool.'))
    nextTick(done)
  }

  interrupt(reason: unknown, cancel: boolean): void {
    if (this.running !== 'nothing') this.connection.interrupt(reason, cancel)
  }

  destroy(reason: Error): void {
    if (this.state === 'held' || this.state === 'returning') this.connection.destroy(reason)
  }

  /** Waits for the running statement, rolls back whatever is open, and keeps the connection. */
  clean(done: () => void): void {
    const idle = this.running === 'nothing'
    if (this.state === 'over' || (idle && this.#isClean())) return done()
    ;(this.#whenClean ??= []).push(done)
    if (idle) this.#rollBack()
  }

  /** Leaves the queue, or gives the connection back once it is clean. The holder hears no more. */
  release(done?: () => void): void {
    if (this.state === 'waiting') {
      this.#stopWaiting()
      this.#end()
    } else if (this.state === 'held') {
      this.state = 'returning'
    }
    this.clean(() => {
      if (this.state === 'returning') this.#return()
      done?.()
    })
  }

  /** Counts the statements as running. `send` calls it, and so must whoever sends them in another way. */
  beginStatements(statements: Statement[]): void {
    const { meter } = this.session
    this.running = 'finite'
    for (const statement of statements) {
      if (!statement.ours) statement.parsedUnder = this.#parsedUnder
      if (!statement.streams) continue
      this.running = 'stream'
      if (statement.streamer) statement.streamer.onProgress = (): void => void (meter.lastProgress = now())
    }
    if (this.running === 'finite') meter.finite++
    meter.working.start(now())
    this.changeRunning(1)
  }

  endStatements(statements: Statement[]): void {
    const { meter } = this.session
    if (this.running === 'finite') meter.finite--
    this.running = 'nothing'
    this.changeRunning(-1)
    meter.working.stop((meter.lastProgress = now()))
    for (const { ours, answer } of statements) if (!ours && answer !== 'none') meter.statements++
    if (!this.holder.readOnly) meter.possibleWrites++
  }

  #transmit(statements: Statement[], done: () => void, promptly: boolean | undefined): void {
    this.beginStatements(statements)
    const answered = (): void => {
      this.endStatements(statements)
      done()
      if (this.#whenClean && this.running === 'nothing') this.#rollBack()
    }
    this.connection.send(statements, answered, promptly)
  }

  #isClean(): boolean {
    return this.connection.status === 'idle' || this.connection.lost !== undefined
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
      if (!this.#isClean()) this.connection.destroy(new Error('ROLLBACK failed', { cause: rollback.reply }))
    }
    this.#transmit([rollback], answered, true)
  }

  #return(): void {
    if (this.holder.unfinishedBorrowers) {
      this.connection.watcher = undefined
      this.connection.destroy(
        new Error('The connection was closed, because a borrower could not clean it up'),
      )
    }
    this.session.meter.held--
    if (this.#holdEvent) trace.connection.end(this.#holdEvent, this.connection.lost)
    this.#end()
  }

  #eventFields(): Omit<DiagnosticsEvents['wait'], 'id'> {
    const { holder, session, groupName } = this
    return { parent: holder.event ?? session.event, session: session.name, group: groupName }
  }

  #stopWaiting(error?: unknown): number {
    const time = now()
    this.session.meter.waiting.stop(time)
    if (this.#waitEvent) trace.wait.end(this.#waitEvent, error)
    return time
  }

  #end(): void {
    this.state = 'over'
    this.lender.giveBack(this, () => this.session.leaseEnded(this))
  }
}
