import { trace, type DiagnosticsEvents } from '../diagnostics.js'
import { AcquireTimeout, DatabaseEnded } from '../errors.js'
import { Contender } from '../pool/fair-queue.js'
import type { Lender } from '../pool/request.js'
import { Queue, type Place } from '../queue.js'
import { nextTurn } from '../timers.js'
import { hasLimits, watchLimits } from './deadline.js'
import { NOBODY, overlay, type FrozenIdentity } from './identity.js'
import { Lease, type Holder, type LeaseOwner } from './lease.js'
import { LoadShedding } from './load-shedding.js'
import { Meter } from './meter.js'
import type { SessionOptions } from './options.js'
import type { Abortable, Resources } from './resources.js'
import type { Waiter, WaitQueue } from './wait-clock.js'

/** Something under way that keeps a session in use: a lone statement, a transaction or a borrowed connection. */
export interface Work {
  /** Returns a promise if the truth is not known yet, because COMMIT has been sent. */
  abort(reason: unknown): Promise<unknown> | undefined
  sessionEnded?(): void
}

let unnamed = 0

/**
 * One request's share of the pool: its cap, its deadline and its counts. Work that outlives it still runs,
 * unless it was aborted. A `'brief'` one stands in for a missing session, and ends with the work it was made for.
 */
export class Session implements LeaseOwner, WaitQueue, Abortable {
  readonly resources: Resources
  /** The identity that it began with. */
  readonly identity: FrozenIdentity
  /** Its `after` option. */
  readonly after: string | undefined
  readonly event: DiagnosticsEvents['session'] | undefined
  readonly contender = new Contender()
  readonly meter = new Meter()
  acquireTimeoutMillis: number
  state: 'open' | 'brief' | 'ended' = 'open'
  placeOnClock: Place<WaitQueue> | undefined
  /** What `db.session` gives, made when it is first asked for. */
  view: object | undefined
  /** Told of an abort once the truth about every COMMIT in flight is known. */
  onAbort: ((reason: unknown) => void) | undefined

  /** The name that it was given, or else its number. Most names are never read. */
  readonly #name: string | number
  readonly #cap: number
  readonly #firstLender: Lender
  /** The leases that hold a connection or wait on a pool. There are never more than `#cap`. */
  readonly #withinCap = new Queue<Lease>()
  readonly #behindCap = new Queue<Lease>()
  readonly #work = new Queue<Work>()
  readonly #shedding: LoadShedding | undefined
  readonly #stopLimits: (() => void) | undefined
  /** Set while it has not ended or has work. */
  #registration: Place<Abortable> | undefined
  #announced: boolean
  #aborted: { reason: unknown } | undefined
  #controller: AbortController | undefined

  constructor(resources: Resources, options: SessionOptions) {
    const defaults = resources.options
    this.resources = resources
    this.#firstLender = resources.lender
    this.#name = options.name ?? ++unnamed
    this.#cap = (options.maxConcurrency ?? defaults.maxConcurrency) || Infinity
    this.acquireTimeoutMillis = defaults.acquireTimeoutMillis
    this.identity = overlay(NOBODY, options)
    this.after = options.after
    if (defaults.shedLoad) this.#shedding = new LoadShedding(resources.pool.policy, options.timeoutMillis)
    this.#registration = resources.register(this)
    this.#announced = trace.session.on
    if (this.#announced) {
      this.event = trace.session.start({ parent: undefined, name: this.name, group: this.identity.group })
    }
    if (hasLimits(options)) this.#stopLimits = watchLimits('session', options, (reason) => this.abort(reason))
  }

  get session(): this {
    return this
  }

  get name(): string {
    return typeof this.#name === 'string' ? this.#name : `session ${this.#name}`
  }

  /** One that began in a test sandbox stays there, so that its late work cannot reach the real tables. */
  get lender(): Lender {
    return this.#firstLender === this.resources.pool ? this.resources.lender : this.#firstLender
  }

  /** Whether its connections come from the real pool, and not from a test sandbox. */
  get usesPool(): boolean {
    return this.lender === this.resources.pool
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    if (this.#aborted) this.#controller.abort(this.#aborted.reason)
    return this.#controller.signal
  }

  get hasWaiters(): boolean {
    return this.#withinCap.size + this.#behindCap.size > this.meter.held
  }

  /** Why it takes no more work, if so. */
  refusal(): { reason: unknown } | undefined {
    return this.#aborted ?? (this.resources.closed ? { reason: new DatabaseEnded() } : undefined)
  }

  lease(holder: Holder, lender: Lender, group: string | undefined, parsedUnder: string): Lease {
    const lease = new Lease(this, holder, lender, group, parsedUnder)
    const refusal = this.refusal()
    const overload = refusal || this.state === 'ended' ? undefined : this.#shedding?.judge(lease)
    if (refusal || overload) {
      lease.refused(refusal ? refusal.reason : overload)
      if (overload) this.abort(overload)
      return lease
    }
    this.resources.clock.watch(this)
    if (this.#withinCap.size < this.#cap) this.#admit(lease, false)
    else lease.placeInSession = this.#behindCap.push(lease)
    return lease
  }

  /** The next lease behind the cap takes the place of one that has ended. */
  leaseEnded(lease: Lease): void {
    if (!lease.withinCap) return this.#behindCap.remove(lease.placeInSession)
    this.#shedding?.count(lease)
    this.#withinCap.remove(lease.placeInSession)
    const next = this.#aborted ? undefined : this.#behindCap.shift()
    if (next) this.#admit(next, true)
  }

  heldLeases(): Lease[] {
    return this.#withinCap.toArray().filter(({ state }) => state !== 'waiting')
  }

  /** Those behind the cap come first, or each would be admitted only to time out. */
  waitersSince(time: number): Waiter[] {
    const isOld = ({ since }: Lease): boolean => since <= time
    const onPool = this.#withinCap.toArray().filter((lease) => lease.state === 'waiting' && isOld(lease))
    return [...this.#behindCap.leading(isOld), ...onPool].map((lease) => ({
      holder: lease.holder,
      timeOut: (): void => {
        const where = lease.withinCap ? 'on the pool' : `behind its own cap of ${this.#cap}`
        if (lease.state === 'waiting') lease.refused(this.timeoutError(where, lease))
      },
    }))
  }

  timeoutError(where: string, lease?: Lease): AcquireTimeout {
    return new AcquireTimeout(
      `"${this.name}" waited ${this.acquireTimeoutMillis} ms for a connection, ${where}. ` +
        `${(lease?.lender ?? this.lender).describe(lease)} ` +
        'Look for a holder that is slow, is never released, or awaits the waiter.',
    )
  }

  addWork(work: Work): Place<Work> {
    this.#registration ??= this.resources.register(this)
    return this.#work.push(work)
  }

  removeWork(place: Place<Work> | undefined): void {
    this.#work.remove(place)
    this.#finishIfIdle()
  }

  end(): void {
    if (this.state === 'ended') return
    this.state = 'ended'
    this.onAbort = undefined
    this.#stopLimits?.()
    if (this.#work.size > 0) for (const work of this.#work.toArray()) work.sessionEnded?.()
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
    const undecided = this.#work.toArray().flatMap((work) => work.abort(reason) ?? [])
    this.#controller?.abort(reason)
    const tell = (): void => {
      this.onAbort?.(reason)
      this.end()
    }
    // If the function given to `db.run` was only awaiting its COMMIT, it settles before the next turn of the
    // event loop. Its caller then gets that outcome, and not the abort.
    if (undecided.length > 0) void Promise.allSettled(undecided).then(() => nextTurn(tell))
    else tell()
  }

  #admit(lease: Lease, replacing: boolean): void {
    lease.withinCap = true
    lease.placeInSession = this.#withinCap.push(lease)
    lease.lender.request(lease, replacing)
  }

  #finishIfIdle(): void {
    if (this.state === 'open' || this.#work.size > 0 || !this.#registration) return
    const registration = this.#registration
    this.#registration = undefined
    this.resources.clock.forget(this)
    this.#shedding?.report(this.#aborted?.reason)
    if (this.#announced) trace.session.end(this.event!, this.#aborted?.reason)
    this.#announced = false
    this.resources.unregister(registration)
  }
}
