import { logPool } from '../diagnostics.js'
import { codeOf, isServerError } from '../errors.js'
import { PATIENCE_MILLIS } from '../wire/connection.js'
import type { Pool } from '../pool/pool.js'
import { sendSingle } from '../wire/single.js'
import { Statement } from '../wire/statement.js'

/** How long a verdict on a replica's health stands. */
export const VERDICT_MILLIS = 1000
/** How long a replica must have left us unanswered before the transactions on it are given up. */
const SILENCE_MILLIS = 2 * PATIENCE_MILLIS

/**
 * The insert position, since with `synchronous_commit = off` a commit may not have been written yet.
 * When the last record fills its page, that lies past the next page's header, where no replica gets until
 * something more is written. No whole record fits in a page's first 40 bytes, so its start serves instead.
 */
const WRITTEN = `SELECT (lsn - CASE WHEN byte <= 40 THEN byte ELSE 0 END)::text AS position
FROM pg_current_wal_insert_lsn() AS lsn, mod(lsn - '0/0', current_setting('wal_block_size')::int) AS byte`

/** NULL unless the server is a standby: a promoted one no longer follows the primary. */
const REPLAYED = 'SELECT CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn()::text END AS position'

/** Asks the primary for a position in the write-ahead log that covers every commit so far. */
export function askWritten(): Statement {
  return Statement.control(WRITTEN)
}

export function askReplayed(): Statement {
  return Statement.control(REPLAYED)
}

/** The position that one of those two questions was answered with, if any. */
export function positionIn({ answer, outcome }: Statement): bigint | undefined {
  if (answer !== 'result') return undefined
  const text = (outcome as { rows?: { position: unknown }[] } | undefined)?.rows?.[0]?.position
  return typeof text === 'string' ? parsePosition(text) : undefined
}

/** Reads a position as PostgreSQL writes it, or as our token does. */
export function parsePosition(text: string): bigint {
  const [high, low] = text.split(/[/-]/)
  return (BigInt(`0x${high}`) << 32n) + BigInt(`0x${low}`)
}

/** With a dash, so that it needs no escaping in a URL, a cookie or a header. */
export function formatPosition(position: bigint): string {
  return `${(position >> 32n).toString(16)}-${(position & 0xffffffffn).toString(16)}`.toUpperCase()
}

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

  /** The share of its connections that are taken or wished for. */
  get load(): number {
    const { max, inUse, waiting } = this.pool.stats()
    return (inUse + waiting) / (max === Infinity ? 1 : max)
  }

  get recentlyJudged(): boolean {
    return performance.now() - this.#judgedAt < VERDICT_MILLIS
  }

  /** Whether it is some seconds since it last showed that it is there. */
  get quiet(): boolean {
    return performance.now() - this.#heardAt > PATIENCE_MILLIS
  }

  /** Judges it by its answer to `askReplayed`, and gives how far it has replayed if it is fit to use. */
  judgeBy(question: Statement): bigint | undefined {
    const replayed = positionIn(question)
    if (question.answer === 'result') this.#heardAt = performance.now()
    if (replayed !== undefined) this.#judge('up')
    else this.failed(question.answer === 'error' ? question.outcome : new Error('It is not a standby'))
    return replayed
  }

  failed(cause: unknown): void {
    if (this.#health !== 'up') return this.#judge(this.#health)
    this.#judge('down')
    const reason = (cause instanceof Error && cause.message) || codeOf(cause) || 'no reason was given'
    const error = new Error(`${this.#name} is passed over until it is fit again: ${reason}`, { cause })
    // Later, so that the application's handler cannot abort a session in the middle of a step.
    process.nextTick(this.#report, error)
  }

  /** Renews a verdict that no longer stands, in the background. */
  check(): void {
    if (this.#checking || this.recentlyJudged) return
    this.#checking = true
    void this.#runCheck().finally(() => (this.#checking = false))
  }

  async #runCheck(): Promise<void> {
    const question = askReplayed()
    let timer: NodeJS.Timeout | undefined
    const overdue = new Promise<Error>((resolve) => {
      timer = setTimeout(() => resolve(unanswered(PATIENCE_MILLIS)), PATIENCE_MILLIS).unref()
    })
    const error = await Promise.race([this.#askAside(question, overdue).catch((e: unknown) => e), overdue])
    clearTimeout(timer)
    if (isServerError(error)) this.#heardAt = performance.now()
    if (question.answer === 'none') question.record('error', error)
    this.judgeBy(question)
    // A function source may be slow only because its own pool is full.
    const silent = this.pool.supplier.pgPool && performance.now() - this.#heardAt >= SILENCE_MILLIS
    if (this.#health !== 'up') this.#judge(silent ? 'silent' : 'down')
  }

  /** Not through the pool, whose every connection may be stuck on this very replica. */
  async #askAside(question: Statement, overdue: Promise<Error>): Promise<unknown> {
    const aside = await this.pool.supplier.openAside()
    this.#heardAt = performance.now()
    const answered = new Promise((finished) => sendSingle(aside.connection, question, { finished }))
    const error = await Promise.race([answered, overdue])
    await aside.release(error as Error | undefined)
    return error
  }

  #judge(health: Health): void {
    if (health !== this.#health) logPool('%s is %s', this.#name, health)
    this.#health = health
    this.#judgedAt = performance.now()
  }
}

export function unanswered(millis: number): Error {
  return new Error(`It gave no answer within ${Math.round(millis)} ms`)
}

/** The least busy of the candidates. It moves to the end of `all`, so that equals take turns. */
export function takeLeastBusy(candidates: Replica[], all: Replica[]): Replica {
  const best = candidates.reduce((a, b) => (b.load < a.load ? b : a))
  all.push(...all.splice(all.indexOf(best), 1))
  return best
}
