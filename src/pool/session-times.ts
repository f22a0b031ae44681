const KEPT = 64
/** Fewer samples than this say too little to refuse anybody by. */
const LEAST = 4

/** For how long the latest sessions held connections. */
export class SessionTimes {
  readonly #millis: number[] = []
  #count = 0
  #mean: number | undefined

  add(millis: number): void {
    this.#millis[this.#count++ % KEPT] = millis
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
