import { setTimeout as sleep } from 'node:timers/promises'
import type { Postgres } from '../dev/postgres.js'
import { type Admin, BUSY_BACKENDS } from './admin.js'
import type { Relay } from './relay.js'

const TRANSFERS_PER_KILL = 150
const TRANSFERS_PER_CANCEL = 150
const TRANSFERS_PER_CUT = 100
const TRANSFERS_PER_SLOW_DISK = 2500
const TRANSFERS_PER_SHORT_STALL = 2500
const SHORT_STALL_MILLIS = 50
/** Longer than the library waits for the answer to a rollback or a ping. */
const LONG_STALL_MILLIS = 3200

/**
 * A commit cannot be cancelled, but a cancel that arrives during one is acted on when the server next writes
 * to its log: after it has answered COMMIT, and before it says that it is ready. These settings make each
 * commit slow enough to be hit, and to be logged.
 */
const SLOW_DISK = { fsync: 'on', commit_delay: 30_000, commit_siblings: 0, log_min_duration_statement: 2 }

interface Targets {
  postgres: Postgres
  admin: Admin
  relay: Relay
  /** Blocks the example's event loop, just after it has sent a rollback. */
  stall(millis: number): void
}

/** Faults follow the count of transfers, not the clock, so that a short or slow run has its share. */
export class Faults {
  /** Backends that PostgreSQL reports having signalled in the middle of their work. */
  kills = 0
  cancels = 0
  /** Restarts after which the server reported a new start time, by how it was stopped. */
  readonly restarts = { fast: 0, immediate: 0 }
  /** Pending while the server is down. */
  outage: Promise<void> = Promise.resolve()
  readonly #targets: Targets
  /** One fault at a time: a kill needs a running server. */
  #queue: Promise<unknown> = Promise.resolve()

  constructor(targets: Targets) {
    this.#targets = targets
  }

  beforeTransfer(number: number): void {
    if (number % TRANSFERS_PER_KILL === 20) this.#then(() => this.#kill())
    if (number % TRANSFERS_PER_CANCEL === 95) this.#then(() => this.#cancel('true'))
    if (number % TRANSFERS_PER_SLOW_DISK === 40) this.#then(() => this.#cancelSlowCommits())
    if (number % TRANSFERS_PER_SHORT_STALL === 1500) this.#targets.stall(SHORT_STALL_MILLIS)
    if (number % TRANSFERS_PER_CUT === 0) {
      this.#targets.relay.cutAtCommit(number % (2 * TRANSFERS_PER_CUT) === 0 ? 'after' : 'before')
    }
  }

  restart(mode: 'fast' | 'immediate'): void {
    this.#then(async () => {
      const before = await this.#startTime()
      await (this.outage = this.#targets.postgres.restart(mode))
      if ((await this.#startTime()) !== before) this.restarts[mode]++
    })
  }

  stallLong(): void {
    this.#targets.stall(LONG_STALL_MILLIS)
  }

  settled(): Promise<unknown> {
    return this.#queue
  }

  #then(fault: () => Promise<unknown>): void {
    this.#queue = this.#queue.then(fault)
    // A failure is reported by `settled`, which an interrupted run never calls.
    this.#queue.catch(() => {})
  }

  async #kill(): Promise<void> {
    const killed = await this.#signal('pg_terminate_backend', 'true')
    this.kills += killed
  }

  async #cancel(condition: string): Promise<number> {
    const cancelled = await this.#signal('pg_cancel_backend', `state = 'active' AND ${condition}`)
    this.cancels += cancelled
    return cancelled
  }

  async #cancelSlowCommits(): Promise<void> {
    await this.#configure(Object.entries(SLOW_DISK).map(([name, value]) => `SET ${name} = ${value}`))
    const committing = `query = 'COMMIT' AND query_start < clock_timestamp() - interval '3 ms'`
    for (let tries = 0, hits = 0; tries < 100 && hits < 3; tries++) {
      hits += await this.#cancel(committing)
      await sleep(5)
    }
    await this.#configure(['RESET ALL'])
  }

  async #configure(changes: string[]): Promise<void> {
    for (const change of changes) await this.#targets.admin(`ALTER SYSTEM ${change}`)
    await this.#targets.admin('SELECT pg_reload_conf()')
  }

  async #signal(signal: string, condition: string): Promise<number> {
    const victims = await this.#targets.admin<{ sent: boolean }>(
      `SELECT ${signal}(pid) AS sent
       FROM (SELECT pid FROM ${BUSY_BACKENDS} AND ${condition} ORDER BY random() LIMIT 2) victims`,
    )
    return victims.filter(({ sent }) => sent).length
  }

  async #startTime(): Promise<string | undefined> {
    const [row] = await this.#targets.admin<{ at: string }>('SELECT pg_postmaster_start_time()::text AS at')
    return row?.at
  }
}
