import { CommitOutcomeUnknown, DeadlineExceeded } from '../errors.js'
import { now } from '../timers.js'

const LEAST_MILLIS = 5000
/** A timer cannot run for much longer. */
const MOST_MILLIS = 2 ** 30
/** How many times as long as the last attempt the next one may take. */
const MARGIN = 4

/**
 * Frees a job that runs again and again from a link that has gone silent. A silent link looks like slow work,
 * so the limit doubles when it strikes, and stays well above what the job took last. Slow work thus ends too.
 */
export class TimeLimit {
  readonly #job: string
  #millis = LEAST_MILLIS

  constructor(job: string) {
    this.#job = job
  }

  /** The core's errors advise the owner of a transaction. The user owns none here, and the job is safe to repeat. */
  async apply<Result>(attempt: (timeoutMillis: number) => Promise<Result>): Promise<Result> {
    const [started, millis] = [now(), this.#millis]
    try {
      const result = await attempt(millis)
      this.#allow(MARGIN * (now() - started))
      return result
    } catch (error) {
      const job = `pg-ambient/live: "${this.#job}"`
      if (error instanceof CommitOutcomeUnknown)
        throw new Error(`${job} lost its connection.`, { cause: error })
      if (!(error instanceof DeadlineExceeded)) throw error
      this.#allow(2 * millis)
      throw new DeadlineExceeded(
        `${job} did not finish within ${millis} ms. Look for a dead link, a locked table, a full pool or a slow query.`,
      )
    }
  }

  #allow(millis: number): void {
    this.#millis = Math.min(Math.max(LEAST_MILLIS, Math.ceil(millis)), MOST_MILLIS)
  }
}
