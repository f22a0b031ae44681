import { Queue } from '../queue.js'

/** Lets `limit` jobs of each group run at once, and has the rest wait in order. An idle group takes no memory. */
export class Turns {
  readonly #limit: number
  readonly #groups = new Map<string | undefined, { running: number; waiting: Queue<() => void> }>()

  constructor(limit: number) {
    this.#limit = limit
  }

  async take<Result>(name: string | undefined, job: () => Promise<Result>): Promise<Result> {
    const group = this.#groups.get(name) ?? { running: 0, waiting: new Queue<() => void>() }
    this.#groups.set(name, group)
    if (group.running < this.#limit) group.running++
    else await new Promise<void>((resolve) => group.waiting.push(resolve))
    try {
      return await job()
    } finally {
      const next = group.waiting.shift()
      if (next) next()
      else if (--group.running === 0) this.#groups.delete(name)
    }
  }
}
