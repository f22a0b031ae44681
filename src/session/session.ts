import { trace, type DiagnosticsEvents } from '../diagnostics.js'
import { AcquireTimeout, DatabaseEnded } from '../errors.js'
import { Claimant } from '../pool/fair-queue.js'
import type { Lending } from '../pool/pool.js'
import { parsePosition } from '../replicas/replica.js'
import type { Statement } from '../wire/statement.js'
import { Queue, type Place } from '../queue.js'
import { hasLimits, watchLimits } from './deadline.js'
import { NOBODY, overlay, type FrozenIdentity, type Identity } from './identity.js'
import { Lease } from './lease.js'
import { sendAlone } from './lone.js'
import { Meter } from './meter.js'
import type { Runtime } from './runtime.js'
import type { Borrower, Lender, Member } from './scope.js'
import { Settings } from './settings.js'
import type { Waiting } from './wait-clock.js'

export interface SessionOptions extends Identity {
  /** Connections that the session may hold at once. `0` or `Infinity`: no cap. Default: the database's. */
  maxConcurrency?: number | undefined
  /** Names the session in errors, logs and diagnostics events. */
  name?: string | undefined
  /** Aborts the session: its statements are cancelled and its transactions roll back. */
  signal?: AbortSignal | undefined
  /** Aborts the session with `DeadlineExceeded` after this long. */
  timeoutMillis?: number | undefined
  /** A token from `db.position()`. Replicas that have not replayed that far are passed over. */
  after?: string | undefined
}

let unnamed = 0

/**
 * One request's share of the pool. Work that outlives it still runs, unless it was aborted.
 * One that is `'brief'` stands in for a missing session, and ends with the work that it was made for.
 */
export class Session implements Lender, Waiting {
  readonly session: Session = this
  readonly runtime: Runtime
  readonly name: string
  readonly identity: FrozenIdentity
  readonly settings: Settings | undefined
  readonly event: DiagnosticsEvents['session'] | undefined
  readonly claimant = new Claimant()
  readonly meter = new Meter()
  state: 'open' | 'brief' | 'ended' = 'open'
  watch: Place<Waiting> | undefined
  /** What `db.session` gives, made when it is first asked for. */
  view: object | undefined
  /** Told of an abort once the truth about every COMMIT in flight is known. */
  onAbort: ((reason: unknown) => void) | undefined

  /** Rises with each exchange that may have written. `position` covers the first `writesCovered`. */
  possibleWrites = 0
  writesCovered = 0
  position: bigint

  readonly #cap: number
  readonly #firstLending: Lending
  /** Never more than `#cap`: leases that hold a connection or wait on a pool. */
  readonly #admitted = new Queue<Lease>()
  readonly #behindCap = new Queue<Lease>()
  readonly #members = new Queue<Member>()
  readonly #stopLimits: (() => void) | undefined
  /** Set while it has not ended or has members. */
  #registration: Place<Session> | undefined
  #announced: boolean
  #aborted: { reason: unknown } | undefined
  #controller: AbortController | undefined

  constructor(runtime: Runtime, options: SessionOptions) {
    this.runtime = runtime
    this.#firstLending = runtime.lending
    this.name = options.name ?? `session ${++unnamed}`
    this.#cap = (options.maxConcurrency ?? runtime.options.maxConcurrency) || Infinity
    this.identity = overlay(NOBODY, options)
    const settings = this.identity.settings && Object.entries(this.identity.settings)
    this.settings = settings?.length ? new Settings(settings) : undefined
    this.position = options.after === undefined ? 0n : parsePosition(options.after)
    this.#registration = runtime.register(this)
    this.#announced = trace.session.on
    if (this.#announced) this.event = trace.session.start({ parent: undefined, name: this.name })
    if (hasLimits(options)) this.#stopLimits = watchLimits('session', options, (reason) => this.abort(reason))
  }

  /** One that began in a test sandbox stays there, so that its late work cannot reach the real tables. */
  get lending(): Lending {
    return this.#firstLending === this.runtime.pool ? this.runtime.lending : this.#firstLending
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    if (this.#aborted) this.#controller.abort(this.#aborted.reason)
    return this.#controller.signal
  }

  /** Why it takes no more work, if so. */
  refusal(): { reason: unknown } | undefined {
    return this.#aborted ?? (this.runtime.closed ? { reason: new DatabaseEnded() } : undefined)
  }

  send(statement: Statement): void {
    sendAlone(this, statement)
  }

  lease(
    borrower: Borrower,
    pool: Lending = this.lending,
    beside?: Borrower,
    settings = this.settings,
  ): Lease {
    const lease = new Lease(this, borrower, pool, beside)
    lease.settings = settings
    const refusal = this.refusal()
    if (refusal) {
      lease.refused(refusal.reason)
      return lease
    }
    this.runtime.clock.watch(this)
    if (this.#admitted.size < this.#cap) this.#admit(lease, false)
    else lease.place = this.#behindCap.push(lease)
    return lease
  }

  /** A lease is over: the next in line takes its place. */
  vacate(lease: Lease): void {
    if (!lease.admitted) return this.#behindCap.remove(lease.place)
    this.#admitted.remove(lease.place)
    const next = this.#aborted ? undefined : this.#behindCap.shift()
    if (next) this.#admit(next, true)
  }

  expire(now: number): boolean {
    // Those behind the cap go first, or each would be admitted only to be refused.
    for (let lease; (lease = this.#behindCap.first) && this.isOverdue(lease.since, now);) {
      lease.refused(this.timeout(`behind its own cap of ${this.#cap}`, lease.pool))
    }
    for (const lease of this.#admitted.toArray()) {
      if (lease.state !== 'waiting' || !this.isOverdue(lease.since, now)) continue
      lease.refused(this.timeout('on the pool', lease.pool))
    }
    return this.#admitted.size + this.#behindCap.size > this.meter.held
  }

  isOverdue(since: number, now: number): boolean {
    return this.meter.waited(since, now) >= this.runtime.options.acquireTimeoutMillis
  }

  timeout(where: string, pool: Lending = this.lending): AcquireTimeout {
    return new AcquireTimeout(
      `"${this.name}" waited ${this.runtime.options.acquireTimeoutMillis} ms for a connection, ${where}. ` +
        `${pool.describe()} Look for a holder that is slow, is never released, or awaits the waiter.`,
    )
  }

  addMember(member: Member): Place<Member> {
    this.#registration ??= this.runtime.register(this)
    return this.#members.push(member)
  }

  removeMember(membership: Place<Member> | undefined): void {
    this.#members.remove(membership)
    this.#finishIfIdle()
  }

  end(): void {
    if (this.state === 'ended') return
    this.state = 'ended'
    this.onAbort = undefined
    this.#stopLimits?.()
    if (this.#members.size > 0) for (const member of this.#members.toArray()) member.sessionEnded?.()
    this.#finishIfIdle()
  }

  /** Call it after the work that a stand-in session was made for has been started. */
  endWithItsWork(): void {
    this.state = 'brief'
    this.#finishIfIdle()
  }

  abort(reason: unknown): void {
    if (this.#aborted) return
    this.#aborted = { reason }
    const undecided = this.#members.toArray().flatMap((member) => member.abort(reason) ?? [])
    this.#controller?.abort(reason)
    const tell = (): void => {
      this.onAbort?.(reason)
      this.end()
    }
    // A callback that only awaited its commit settles within the turn, and then its own outcome stands.
    if (undecided.length > 0) void Promise.allSettled(undecided).then(() => setImmediate(tell))
    else tell()
  }

  #admit(lease: Lease, replacing: boolean): void {
    lease.admitted = true
    lease.place = this.#admitted.push(lease)
    lease.pool.request(lease, replacing)
  }

  #finishIfIdle(): void {
    if (this.state === 'open' || this.#members.size > 0 || !this.#registration) return
    const registration = this.#registration
    this.#registration = undefined
    this.runtime.clock.forget(this)
    if (this.#announced) trace.session.end(this.event!, this.#aborted?.reason)
    this.#announced = false
    this.runtime.unregister(registration)
  }
}
