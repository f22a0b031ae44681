import { logPool } from '../diagnostics.js'
import type { Link } from './connection.js'
import { Claimant } from './fair-queue.js'
import type { Claim, Pool } from './pool.js'
import { Statement } from './statement.js'

/** How long a verdict on a replica's health stands. */
const VERDICT_MILLIS = 1000

/** NULL unless the server is a standby: a promoted one no longer follows the primary. */
const REPLAYED = 'SELECT CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn()::text END AS position'

/** Reads a position in the write-ahead log, as PostgreSQL writes it or as our token does. */
export function parsePosition(text: string): bigint {
  const [high, low] = text.split(/[/-]/)
  return (BigInt(`0x${high}`) << 32n) + BigInt(`0x${low}`)
}

/** With a dash, so that it needs no escaping in a URL, a cookie or a header. */
export function formatPosition(position: bigint): string {
  return `${(position >> 32n).toString(16)}-${(position & 0xffffffffn).toString(16)}`.toUpperCase()
}

/** The `position` column of a statement's one row, if it has one. */
export function positionIn(result: unknown): bigint | undefined {
  const text = (result as { rows?: { position: string | null }[] } | undefined)?.rows?.[0]?.position
  return text ? parsePosition(text) : undefined
}

/** A read replica's pool, and whether it is fit to use. No request waits on one that is down. */
export class Replica {
  readonly pool: Pool
  #health: 'up' | 'down' | 'being checked' = 'up'
  #judgedAt = 0

  constructor(pool: Pool) {
    this.pool = pool
  }

  /** The share of its connections that are taken or wished for. */
  get load(): number {
    const { max, inUse, waiting } = this.pool.stats()
    return (inUse + waiting) / (max === Infinity ? 1 : max)
  }

  get recentlyChecked(): boolean {
    return Date.now() - this.#judgedAt < VERDICT_MILLIS
  }

  /** If it is down, asking starts a check in the background, at most once a second. */
  isUp(): boolean {
    if (this.#health === 'down' && !this.recentlyChecked) this.#checkInBackground()
    return this.#health === 'up'
  }

  judge(up: boolean): void {
    if (up !== (this.#health === 'up')) logPool('a replica is %s', up ? 'back' : 'down')
    this.#health = up ? 'up' : 'down'
    this.#judgedAt = Date.now()
  }

  /** Asks how far it has replayed. `undefined` means that it is not fit to use. */
  probe(via: Pick<Link, 'send'>, done: (replayed: bigint | undefined) => void): void {
    const statement = Statement.control(REPLAYED)
    const answered = (): void => {
      const replayed = statement.answer === 'result' ? positionIn(statement.outcome) : undefined
      this.judge(replayed !== undefined)
      done(replayed)
    }
    via.send([statement], answered, true)
  }

  #checkInBackground(): void {
    this.#health = 'being checked'
    const claim: Claim = {
      claimant: new Claimant(),
      ticket: undefined,
      describe: () => 'a health check',
      granted: (link) => this.probe(link, () => this.pool.giveBack(claim, () => {})),
      refused: () => this.judge(false),
    }
    this.pool.request(claim, true)
  }
}

/** The least busy healthy replica that has not been tried. Equals take turns. */
export function chooseReplica(replicas: Replica[], tried: ReadonlySet<Replica>): Replica | undefined {
  let best: Replica | undefined
  for (const replica of replicas) {
    if (!tried.has(replica) && replica.isUp() && (!best || replica.load < best.load)) best = replica
  }
  if (best) replicas.push(...replicas.splice(replicas.indexOf(best), 1))
  return best
}
