/** What a session has done so far. Times are wall-clock: work that overlaps is counted once. */
export interface SessionStats {
  /** Statements that the server has answered, not counting the control statements that pg-ambient adds. */
  statements: number
  /** Time during which it waited for at least one connection. */
  waitMillis: number
  /** Time during which at least one of its statements was running. */
  databaseMillis: number
  /** The most connections that it held at once. */
  peakConnections: number
}

/** Adds up the time during which at least one of several overlapping things went on. */
export class Stopwatch {
  #running = 0
  #since = 0
  #total = 0

  get millis(): number {
    return this.#total + (this.#running > 0 ? performance.now() - this.#since : 0)
  }

  start(now: number): void {
    if (this.#running++ === 0) this.#since = now
  }

  stop(now: number): void {
    if (--this.#running === 0) this.#total += now - this.#since
  }
}

/** A session's counters, and the clock that its waits are measured by. */
export class Meter {
  readonly waiting = new Stopwatch()
  readonly working = new Stopwatch()
  statements = 0
  held = 0
  peak = 0
  /** Running statements that will end by themselves: not COPY, not a cursor. */
  finite = 0
  lastProgress = 0

  /** A session's own work pauses and restarts the clock, so a long fan-out never times out on itself. */
  waited(since: number, now: number): number {
    return this.finite > 0 ? 0 : now - Math.max(since, this.lastProgress)
  }

  read(): SessionStats {
    return {
      statements: this.statements,
      waitMillis: this.waiting.millis,
      databaseMillis: this.working.millis,
      peakConnections: this.peak,
    }
  }
}
