import type { Postgres } from '../dev/postgres.js'
import { admin, BUSY_BACKENDS } from './admin.js'
import type { Relay } from './relay.js'

const TRANSFERS_PER_KILL = 150
const TRANSFERS_PER_CUT = 100

/** Faults follow the count of transfers, not the clock, so that a short or slow run has its share. */
export class Faults {
  /** Backends that PostgreSQL reports having signalled in the middle of their work. */
  kills = 0
  /** Restarts after which the server reported a new start time, by how it was stopped. */
  readonly restarts = { fast: 0, immediate: 0 }
  readonly #postgres: Postgres
  readonly #relay: Relay
  /** One fault at a time: a kill needs a running server. */
  #queue: Promise<void> = Promise.resolve()
  /** Pending while the server is down. */
  outage: Promise<void> = Promise.resolve()

  constructor(postgres: Postgres, relay: Relay) {
    this.#postgres = postgres
    this.#relay = relay
  }

  beforeTransfer(number: number): void {
    if (number % TRANSFERS_PER_KILL === 20) this.#queue = this.#queue.then(() => this.#kill())
    if (number % TRANSFERS_PER_CUT === 0) {
      this.#relay.cutAtCommit(number % (2 * TRANSFERS_PER_CUT) === 0 ? 'after' : 'before')
    }
  }

  restart(mode: 'fast' | 'immediate'): void {
    this.#queue = this.#queue.then(async () => {
      const before = await this.#startTime()
      await (this.outage = this.#postgres.restart(mode))
      if ((await this.#startTime()) !== before) this.restarts[mode]++
    })
  }

  settled(): Promise<void> {
    return this.#queue
  }

  async #kill(): Promise<void> {
    const victims = await admin<{ killed: boolean }>(
      this.#postgres.url,
      `SELECT pg_terminate_backend(pid) AS killed
       FROM (SELECT pid FROM ${BUSY_BACKENDS} ORDER BY random() LIMIT 2) victims`,
    )
    this.kills += victims.filter(({ killed }) => killed).length
  }

  async #startTime(): Promise<string | undefined> {
    const [row] = await admin<{ at: string }>(
      this.#postgres.url,
      'SELECT pg_postmaster_start_time()::text AS at',
    )
    return row?.at
  }
}
