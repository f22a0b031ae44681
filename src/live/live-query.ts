import type pg from 'pg'
import { DeadlineExceeded, NoSessionAvailable } from '../errors.js'
import { outside } from '../session/als-context.js'
import type { Database, Identity } from '../types.js'
import { checkNotSandboxed, Outage } from './background.js'
import { isRefusal, TableNotTracked } from './errors.js'
import type { Poll, Wanted } from './poll.js'
import { Poller, type Subscriber } from './poller.js'
import { same } from './rows.js'
import { lockedRelations, trackedIds } from './tables-read.js'
import { TimeLimit } from './time-limit.js'
import { Turns } from './turns.js'

/** A query and who asks it. Loops whose questions have the same key share their runs. */
export interface Question {
  readonly key: string
  readonly query: pg.QueryConfig<unknown[]>
  readonly identity: Identity
  /** It was asked outside any session, in a Database that requires one. */
  readonly sessionMissing: boolean
}

/** One loop over a live query. */
export interface Consumer {
  readonly pollMillis: number
  /** Whether it has been offered rows yet. */
  readonly served: boolean
  /** The rows are shared, and must not be changed. */
  offer(rows: readonly unknown[]): void
  /** The consumer must leave, and its loop throws the failure if there is one. */
  close(failure?: { error: unknown }): void
}

/** What one run found: the rows, and the ids of the tracked tables that it read. */
interface Result {
  readonly rows: unknown[]
  readonly ids: number[]
}

const MOST_RUNS_AT_ONCE = 8

const shared = new WeakMap<Poller, { queries: Map<string, LiveQuery>; turns: Turns }>()

/** One change may wake a thousand queries. A group's runs get half of the pool, so that requests get through. */
function sharedBy(poller: Poller): { queries: Map<string, LiveQuery>; turns: Turns } {
  if (!shared.has(poller)) {
    const limit = Math.min(Math.max(2, Math.floor(poller.db.stats().max / 2)), MOST_RUNS_AT_ONCE)
    shared.set(poller, { queries: new Map(), turns: new Turns(limit) })
  }
  return shared.get(poller)!
}

/**
 * Runs one question again whenever a table that it read has changed, one run at a time. No commit is missed,
 * because the first run begins after a poll, and each poll tells all that happened since the one before.
 */
export class LiveQuery implements Subscriber {
  pollMillis = Infinity
  wanted: Wanted = { names: [], ids: [] }

  readonly #poller: Poller
  readonly #question: Question
  readonly #consumers = new Set<Consumer>()
  readonly #stop = new AbortController()
  readonly #limit = new TimeLimit('live query')
  #rows: readonly unknown[] | undefined
  /** Whether a run is needed that has not begun yet. */
  #due = false
  #looping = false
  /** The tables that changed during the run in flight, which may turn out to have read them. */
  #changedMeanwhile: Set<number> | undefined
  /** What the last run's relations meant. A marker may mean that a table is no longer tracked, and drops this. */
  #known: { relations: string; ids?: number[] } | undefined

  private constructor(poller: Poller, question: Question) {
    this.#poller = poller
    this.#question = question
    poller.add(this)
  }

  /** The consumer's first rows come from a run that begins after this, so it sees its own earlier commits. */
  static join(db: Database, question: Question, consumer: Consumer): LiveQuery {
    const poller = Poller.of('live', db)
    const { queries } = sharedBy(poller)
    const query = queries.get(question.key) ?? new LiveQuery(poller, question)
    queries.set(question.key, query)
    query.#consumers.add(consumer)
    query.pollMillis = Math.min(query.pollMillis, consumer.pollMillis)
    query.#runSoon()
    return query
  }

  async leave(consumer: Consumer): Promise<void> {
    if (!this.#consumers.delete(consumer)) return
    this.pollMillis = Infinity
    for (const { pollMillis } of this.#consumers) this.pollMillis = Math.min(this.pollMillis, pollMillis)
    if (this.#consumers.size > 0) return
    sharedBy(this.#poller).queries.delete(this.#question.key)
    this.#stop.abort()
    await this.#poller.remove(this)
  }

  ended(): void {
    for (const consumer of [...this.#consumers]) consumer.close()
  }

  polled({ news, lease }: Poll): void {
    if (!news || news.marked) this.#known = undefined
    // While nothing is tracked, a query that reads no table has no reason to run again.
    if (!lease && this.#rows && this.wanted.ids.length === 0) return
    if (!news || this.wanted.ids.some((id) => news.tables.has(id))) this.#runSoon()
    else for (const id of news.tables) this.#changedMeanwhile?.add(id)
  }

  #runSoon(): void {
    this.#due = true
    if (this.#looping) return
    this.#looping = true
    void outside(() => this.#runWhileDue())
  }

  async #runWhileDue(): Promise<void> {
    const poller = this.#poller
    const outage = new Outage(poller.internals)
    while (this.#due && !this.#stop.signal.aborted) {
      try {
        // Loops that join in this turn share the run.
        await (poller.latest ? undefined : poller.fresh())
        await sharedBy(poller).turns.take(this.#question.identity.group, () => this.#run())
        outage.over()
      } catch (error) {
        if (poller.internals.ending) return this.ended()
        const lasting =
          isRefusal(error) || error instanceof TableNotTracked || error instanceof NoSessionAvailable
        // A loop that has had rows sits out an outage. One that has had none is told, as any query's caller is.
        // Our own time limit is no failure of the query, which may only need longer.
        const ours = error instanceof DeadlineExceeded
        for (const consumer of [...this.#consumers])
          if (lasting || (!consumer.served && !ours)) consumer.close({ error })
        this.#due = true
        await outage.failed(error, this.#stop.signal)
      }
    }
    this.#looping = false
  }

  async #run(): Promise<void> {
    checkNotSandboxed(this.#poller.internals)
    const consumers = [...this.#consumers]
    const changed = (this.#changedMeanwhile = new Set())
    this.#due = false
    try {
      const { rows, ids } = await this.#limit.apply((timeoutMillis) => this.#readInSession(timeoutMillis))
      this.wanted = { names: [], ids }
      if (ids.some((id) => changed.has(id))) this.#due = true
      if (!same(rows, this.#rows)) this.#rows = rows
      for (const consumer of consumers) consumer.offer(this.#rows!)
    } finally {
      this.#changedMeanwhile = undefined
    }
  }

  #readInSession(timeoutMillis: number): Promise<Result> {
    const { db } = this.#poller
    const { identity } = this.#question
    // At a higher level, a query that had waited for a table's rewrite would find that table empty.
    const options = { readOnly: true, isolation: 'read committed', timeoutMillis } as const
    return db.run(() => db.runTransaction(() => this.#read(), options), {
      ...identity,
      // A parallel worker's locks are its own, and would hide the tables that it read.
      settings: { ...identity.settings, max_parallel_workers_per_gather: '0' },
      name: 'live query',
      signal: this.#stop.signal,
    })
  }

  async #read(): Promise<Result> {
    const { db } = this.#poller
    const { query, sessionMissing } = this.#question
    const [rows, relations] = await Promise.all([db.any<unknown>(query), lockedRelations(db)])
    const known = this.#known?.relations === relations ? this.#known : (this.#known = { relations })
    return { rows, ids: (known.ids ??= await trackedIds(db, relations, sessionMissing)) }
  }
}
