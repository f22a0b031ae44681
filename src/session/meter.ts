import { now } from '../timers.js'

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
    return this.#total + (this.#running > 0 ? now() - this.#since : 0)
  }

  start(time: number): void {
    if (this.#running++ === 0) this.#since = time
  }

  stop(time: number): void {
    if (--this.#running === 0) this.#total += time - this.#since
  }
}

/** A session's counters. */
export class Meter {
  readonly waiting = new Stopwatch()
  readonly working = new Stopwatch()
  statements = 0
  held = 0
  peak = 0
  /** Rises each time that the server answers something that may have written. */
  possibleWrites = 0

  // The wait clock reads these two.
  /** How many of its running statements will end by themselves, as COPY and a cursor do not. */
  finite = 0
  lastProgress = 0

  read(): SessionStats {
    return {
      statements: this.statements,
      waitMillis: this.waiting.millis,
      databaseMillis: this.working.millis,
      peakConnections: this.peak,
    }
  }
}
