import { nextTick, nextTurn } from '../timers.js'

/**
 * How long a block must stay idle before it commits. Its function may have started work that it did not
 * await, and such work is idle for a moment between two of its statements. Committing in that moment would
 * keep half of it. So the more there is to suggest such work, the longer the block waits:
 *
 * | What was seen                                          | The wait                                   |
 * | ------------------------------------------------------ | ------------------------------------------ |
 * | Each statement was awaited before the next             | This tick's promises, as ORMs start late   |
 * | Callers overlapped, and may have been answered at once | One turn of the event loop                 |
 * | Work was pending, or came, after the function ended    | Two turns, as the first may be nearly over |
 */
export class QuietPeriod {
  #turns = 0
  #arrivals = 0

  /** Work has come. Any wait that is under way is void. */
  workArrived(): void {
    this.#arrivals++
  }

  callersOverlapped(): void {
    this.#turns ||= 1
  }

  workOutlivedFunction(): void {
    this.#turns = 2
  }

  /** Calls `fn` after the period, unless work arrives first. */
  wait(fn: () => void): void {
    const arrivals = this.#arrivals
    const check = (turnsLeft: number): void => {
      if (arrivals !== this.#arrivals) return
      if (turnsLeft > 0) nextTurn(() => check(turnsLeft - 1))
      else fn()
    }
    nextTick(() => check(this.#turns))
  }
}
