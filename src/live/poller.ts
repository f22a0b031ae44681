import { setMaxListeners } from 'node:events'
import { DatabaseEnded } from '../errors.js'
import { outside } from '../session/als-context.js'
import { internalsOf, type Internals } from '../session/runtime.js'
import { now } from '../timers.js'
import type { Database } from '../types.js'
import { Background, checkNotSandboxed, Outage, pause } from './background.js'
import { prune, takePoll, type Poll, type Wanted } from './poll.js'

export const DEFAULT_POLL_MILLIS = 50

/** `db.end()` waits for the sessions that loop over live queries, so the poller looks for it this often. */
const END_CHECK_MILLIS = 100

export interface Subscriber {
  readonly pollMillis: number
  readonly wanted: Wanted
  /** Must neither throw nor wait. */
  polled(poll: Poll): void
  /** The Database is ending. The subscriber must leave. */
  ended(): void
}

interface Request {
  resolve(poll: Poll): void
  reject(error: unknown): void
}

const pollers = new WeakMap<Database, Poller>()

/**
 * Tells a Database's subscribers which tables have changed, and keeps the lease. It lives from its first
 * subscriber to its last, and never waits for one of them.
 */
export class Poller {
  readonly db: Database
  readonly internals: Internals
  latest: Poll | undefined

  readonly #subscribers = new Set<Subscriber>()
  readonly #stop = new AbortController()
  readonly #forgetEnd: () => void
  /** Those who wait for a poll that has not begun yet. */
  #requests: Request[] = []
  /** Cuts the pause between two polls short. */
  #wake: AbortController | undefined
  #polling: Promise<void> | undefined
  #pruning: Promise<void> | undefined

  private constructor(db: Database, internals: Internals) {
    this.db = db
    this.internals = internals
    this.#forgetEnd = internals.onEnd(() => this.#end())
    setMaxListeners(0, this.#stop.signal)
  }

  /** The Database's poller. Add a subscriber to it at once. */
  static of(where: string, db: Database): Poller {
    const internals = internalsOf(where, db)
    if (internals.ending) throw new DatabaseEnded()
    checkNotSandboxed(internals)
    if (!pollers.has(db)) pollers.set(db, new Poller(db, internals))
    return pollers.get(db)!
  }

  /** Runs statements that are cancelled when the poller stops. */
  background(name: string): Background {
    return new Background(this.db, this.internals, name, this.#stop.signal)
  }

  add(subscriber: Subscriber): void {
    this.#subscribers.add(subscriber)
    this.#polling ??= outside(() => this.#pollUntilStopped())
  }

  /** After the last subscriber, it fulfils once the poller has stopped. */
  async remove(subscriber: Subscriber): Promise<void> {
    if (!this.#subscribers.delete(subscriber) || this.#subscribers.size > 0) return
    pollers.delete(this.db)
    this.#forgetEnd()
    this.#stop.abort(this.internals.ending ? new DatabaseEnded() : undefined)
    this.#wake?.abort()
    await Promise.all([this.#polling, this.#pruning])
  }

  /** A poll that begins after this call. Rejects if that poll fails. */
  fresh(): Promise<Poll> {
    return new Promise((resolve, reject) => {
      this.#stop.signal.throwIfAborted()
      this.#requests.push({ resolve, reject })
      this.#wake?.abort()
    })
  }

  async #end(): Promise<void> {
    for (const subscriber of [...this.#subscribers]) subscriber.ended()
    await this.#polling
  }

  async #pollUntilStopped(): Promise<void> {
    const { signal } = this.#stop
    const background = this.background('change poller')
    const outage = new Outage(this.internals)
    // Those who subscribe in this turn share the first poll.
    await Promise.resolve()
    while (!signal.aborted) {
      if (this.internals.ending) {
        void this.#end()
        break
      }
      const started = now()
      const requests = this.#requests.splice(0)
      try {
        const poll = await this.#poll(background)
        outage.over()
        for (const subscriber of [...this.#subscribers]) subscriber.polled(poll)
        for (const request of requests) request.resolve(poll)
        await this.#rest(started)
      } catch (error) {
        for (const request of requests) request.reject(error)
        // Before the first poll, each subscriber has a caller who is told.
        if (this.latest) await outage.failed(error, signal)
        else await this.#rest(started)
      }
    }
    for (const request of this.#requests.splice(0)) request.reject(signal.reason)
  }

  async #poll(background: Background): Promise<Poll> {
    const all = [...this.#subscribers].map(({ wanted }) => wanted)
    const wanted = {
      names: [...new Set(all.flatMap(({ names }) => names))],
      ids: [...new Set(all.flatMap(({ ids }) => ids))],
    }
    for (;;) {
      const poll = await takePoll(background, wanted, this.latest, () => this.#prune())
      if (poll) return (this.latest = poll)
    }
  }

  /** Pruning has its own pace, so that a large backlog delays no delivery. */
  #prune(): void {
    this.#pruning ??= prune(this.background('change pruner'))
      .catch((error) => {
        if (!this.#stop.signal.aborted && !this.internals.ending) this.internals.report(error)
      })
      .finally(() => (this.#pruning = undefined))
  }

  async #rest(started: number): Promise<void> {
    while (this.#requests.length === 0 && !this.#stop.signal.aborted && !this.internals.ending) {
      // However seldom the subscribers want to poll, the lease must be renewed in time.
      let interval = (this.latest?.lease?.keepMillis ?? Infinity) / 4
      for (const { pollMillis } of this.#subscribers) interval = Math.min(interval, pollMillis)
      const left = Math.floor(started + interval - now())
      if (left <= 0) return
      this.#wake = new AbortController()
      await pause(Math.min(left, END_CHECK_MILLIS), this.#wake.signal)
    }
  }
}
