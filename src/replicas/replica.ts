import { logPool } from '../diagnostics.js'
import { codeOf, isError, isServerError } from '../errors.js'
import { askAside } from '../pool/ask-aside.js'
import type { Pool } from '../pool/pool.js'
import { outside } from '../session/als-context.js'
import { nextTick, now } from '../timers.js'
import { PATIENCE_MILLIS } from '../wire/connection.js'
import type { Statement } from '../wire/statement.js'
import { askReplayed, positionIn } from './position.js'

/** How long a verdict on a replica's health stands. */
export const VERDICT_MILLIS = 1000
/** How long a replica must have left us unanswered before the transactions on it are given up. */
const SILENCE_MILLIS = 2 * PATIENCE_MILLIS

/** A replica that is `silent` is down, and will not answer what it has been sent already either. */
type Health = 'up' | 'down' | 'silent'

/** A read replica's pool, and whether it is fit to use. No request waits on one that is not up. */
export class Replica {
  readonly pool: Pool
  readonly #name: string
  readonly #report: (error: Error) => void
  #health: Health = 'up'
  #judgedAt = -Infinity
  #heardAt = -Infinity
  #checking = false

  /** `report` hears once of each time that it goes down, since no caller does. */
  constructor(pool: Pool, index: number, report: (error: Error) => void) {
    this.pool = pool
    this.#name = `replicas[${index}]`
    this.#report = report
  }

  get health(): Health {
    return this.#health
  }

  /** The share of its connections that are taken or asked for. */
  get load(): number {
    const { max, inUse, waiting } = this.pool.stats()
    return (inUse + waiting) / (max === Infinity ? 1 : max)
  }

  get recentlyJudged(): boolean {
    return now() - this.#judgedAt < VERDICT_MILLIS
  }

  /** Whether it is some seconds since it last showed that it is there. */
  get quiet(): boolean {
    return now() - this.#heardAt > PATIENCE_MILLIS
  }

  /** Judges it by its answer to `askReplayed`, and gives how far it has replayed if it is fit to use. */
  judgeBy(question: Statement): bigint | undefined {
    const replayed = positionIn(question)
    if (question.answer === 'result') this.#heardAt = now()
    if (replayed !== undefined) this.#judge('up')
    else this.failed(question.answer === 'error' ? question.reply : new Error('It is not a standby'))
    return replayed
  }

  failed(cause: unknown): void {
    if (this.#health !== 'up') return this.#judge(this.#health)
    this.#judge('down')
    const reason = (isError(cause) && cause.message) || codeOf(cause) || 'no reason was given'
    const error = new Error(`${this.#name} is passed over until it is fit again: ${reason}`, { cause })
    // Later, so that the application's handler cannot abort a session in the middle of a step.
    nextTick(this.#report, error)
  }

  /** Renews a verdict that no longer stands, in the background. */
  check(): void {
    if (this.#checking || this.recentlyJudged) return
    this.#checking = true
    // A socket that was opened in a request's async context would keep that alive.
    void outside(() => this.#runCheck()).finally(() => (this.#checking = false))
  }

  async #runCheck(): Promise<void> {
    const question = askReplayed()
    const reached = await askAside(this.pool.source, question)
    if (reached || isServerError(question.reply)) this.#heardAt = now()
    this.judgeBy(question)
    // A function source may be slow only because its own pool is full.
    const silent = this.pool.source.pgPool && now() - this.#heardAt >= SILENCE_MILLIS
    if (this.#health !== 'up') this.#judge(silent ? 'silent' : 'down')
  }

  #judge(health: Health): void {
    if (health !== this.#health) logPool('%s is %s', this.#name, health)
    this.#health = health
    this.#judgedAt = now()
  }
}

/** The least busy of the candidates. It moves to the end of `all`, so that equals take turns. */
export function takeLeastBusy(candidates: Replica[], all: Replica[]): Replica {
  const best = candidates.reduce((a, b) => (b.load < a.load ? b : a))
  all.push(...all.splice(all.indexOf(best), 1))
  return best
}
