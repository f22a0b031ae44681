const KEPT = 64
/** Fewer samples than this say too little to refuse anybody by. */
const LEAST = 4

/** For how long the latest sessions held connections. */
export class SessionTimes {
  readonly #millis: number[] = []
  #count = 0
  #mean: number | undefined

  /** A session that ran out of time needed more than it got. It is taken to need twice that, and no less than the mean. */
  add(millis: number, finished: boolean): void {
    const needed = finished ? millis : Math.max(2 * millis, this.mean ?? 0)
    this.#millis[this.#count++ % KEPT] = needed
    if (this.#count < KEPT || this.#count % 8 === 0) this.#mean = undefined
  }

  /** The mean, in which the few longest count as the next longest, so that a greedy session does not move it. */
  get mean(): number | undefined {
    if (this.#count < LEAST) return undefined
    if (this.#mean !== undefined) return this.#mean
    const sorted = this.#millis.toSorted((a, b) => a - b)
    const most = sorted.at(-1 - Math.ceil(sorted.length / 32))!
    return (this.#mean = sorted.reduce((sum, millis) => sum + Math.min(millis, most), 0) / sorted.length)
  }
}
