import { Queue, type Place } from '../queue.js'
import { outside } from './als-context.js'

/** A queue of waiters for a connection. */
export interface Waiting {
  watch: Place<Waiting> | undefined
  /** Refuses those who have waited too long. Returns whether any are left. */
  expire(now: number): boolean
}

/** One timer for every wait of a Database. A timeout comes late by at most a tenth, or 250 ms. */
export class WaitClock {
  readonly #watched = new Queue<Waiting>()
  readonly #period: number
  #timer: NodeJS.Timeout | undefined

  constructor(timeoutMillis: number) {
    this.#period = Math.min(Math.max(timeoutMillis / 10, 1), 250)
  }

  watch(waiting: Waiting): void {
    waiting.watch ??= this.#watched.push(waiting)
    this.#timer ??= outside(() => setInterval(() => this.#sweep(), this.#period))
  }

  forget(waiting: Waiting): void {
    this.#watched.remove(waiting.watch)
    waiting.watch = undefined
  }

  stop(): void {
    clearInterval(this.#timer)
    this.#timer = undefined
  }

  #sweep(): void {
    const now = performance.now()
    for (const waiting of this.#watched.toArray()) if (!waiting.expire(now)) this.forget(waiting)
    if (this.#watched.size === 0) this.stop()
  }
}
