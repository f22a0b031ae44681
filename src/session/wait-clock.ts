import type { OpenSource } from '../pool/source.js'
import { Queue, type Place } from '../queue.js'
import { now, startWatchdog, type Timer } from '../timers.js'
import { outside } from './als-context.js'
import type { Holder, LeaseOwner } from './lease.js'
import { findLockCycles, isHeldUpBy } from './lock-cycles.js'

/** Something that waits for a connection, or for its turn on a transaction's. */
export interface Waiter {
  /** What it would send for. That holder, and those it was detached from, may be waiting for it. */
  readonly holder: Holder
  /** Rejects it with `AcquireTimeout`, if it is still waiting. */
  timeOut(): void
}

/** A session's waiters for connections, or a block's waiters for their turn. */
export interface WaitQueue {
  readonly session: LeaseOwner
  readonly hasWaiters: boolean
  placeOnClock: Place<WaitQueue> | undefined
  /** Those that were already waiting at `time`. */
  waitersSince(time: number): Waiter[]
}

const LONGEST_PERIOD_MILLIS = 250

/**
 * Ends the waits that last longer than `acquireTimeoutMillis`, with one timer for the whole Database.
 * A timeout comes late by at most a tenth, or 250 ms. The rule has three parts:
 *
 * 1. A wait counts from when it began, or from the session's last progress if that is later. Progress is a
 *    connection granted, a statement answered or a page of a cursor read. So a long fan-out never times out
 *    on itself.
 * 2. The clock is paused while a finite statement of the session runs, since its end will be progress.
 * 3. There is no pause in a lock cycle, where every running statement waits for a lock whose holder in turn
 *    waits for the waiter. Only the server can tell that from a slow statement, so it is asked, once the
 *    wait would otherwise be over.
 */
export class WaitClock {
  readonly #source: OpenSource
  readonly #watched = new Queue<WaitQueue>()
  #period = LONGEST_PERIOD_MILLIS
  #timer: Timer | undefined
  /** When the server may next be asked about locks. It is `Infinity` while it is being asked. */
  #nextLockCheck = 0

  constructor(source: OpenSource) {
    this.#source = source
  }

  watch(queue: WaitQueue): void {
    if (queue.placeOnClock) return
    queue.placeOnClock = this.#watched.push(queue)
    const period = Math.max(queue.session.acquireTimeoutMillis / 10, 1)
    if (period < this.#period) {
      this.#period = period
      this.stop()
    }
    this.#schedule()
  }

  forget(queue: WaitQueue): void {
    this.#watched.remove(queue.placeOnClock)
    queue.placeOnClock = undefined
  }

  stop(): void {
    this.#timer?.clear()
    this.#timer = undefined
  }

  #schedule(): void {
    this.#timer ??= outside(() => startWatchdog(() => this.#sweep(), this.#period))
  }

  #sweep(): void {
    this.#timer = undefined
    const time = now()
    const paused = new Map<LeaseOwner, Waiter[]>()
    for (const queue of this.#watched.toArray()) {
      const { session } = queue
      const cutoff = time - session.acquireTimeoutMillis
      if (!queue.hasWaiters) this.forget(queue)
      else if (session.meter.lastProgress > cutoff) continue
      else if (session.meter.finite === 0) for (const waiter of queue.waitersSince(cutoff)) waiter.timeOut()
      else if (time >= this.#nextLockCheck) {
        const idle = session.heldLeases().filter(({ running }) => running === 'nothing')
        const waiters = idle.length === 0 ? [] : queue.waitersSince(cutoff)
        const awaited = waiters.filter(({ holder }) => idle.some((lease) => isHeldUpBy(lease, holder)))
        if (awaited.length > 0) paused.set(session, [...(paused.get(session) ?? []), ...awaited])
      }
    }
    if (paused.size > 0) void this.#endLockCycles(paused, time)
    if (this.#watched.size > 0) this.#schedule()
  }

  async #endLockCycles(paused: Map<LeaseOwner, Waiter[]>, askedAt: number): Promise<void> {
    this.#nextLockCheck = Infinity
    const stuck = await findLockCycles(this.#source, paused)
    this.#nextLockCheck = now() + Math.max(10 * this.#period, LONGEST_PERIOD_MILLIS)
    for (const [session, waiters] of stuck) {
      if (session.meter.lastProgress < askedAt) for (const waiter of waiters) waiter.timeOut()
    }
  }
}
