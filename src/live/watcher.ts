import { isServerError } from '../errors.js'
import { outside } from '../session/als-context.js'
import { nextTurn, now } from '../timers.js'
import { Outage } from './background.js'
import { ChangesMissed, notTracked } from './errors.js'
import type { Listing } from './listing.js'
import { PageReader, type Entry, type Page, type PageRequest, type Extent } from './page.js'
import type { Poll, Wanted } from './poll.js'
import type { Poller, Subscriber } from './poller.js'
import { formatPosition, type Position } from './position.js'
import { copy } from './rows.js'
import { EVERY_TABLE, MARKERS, OPERATIONS } from './schema.js'
import { includes } from './snapshot.js'

/** One committed change. `row` is the row after it and `old` the row before it. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- Rows are untyped unless the caller types them.
export type Change<Row = any> = {
  /** The table's name, as it was given to `watch`. */
  readonly table: string
  /** Pass it as `after` to go on behind this change. */
  readonly position: string
} & (
  | { readonly op: 'insert'; readonly row: Row; readonly old: undefined }
  | { readonly op: 'update'; readonly row: Row; readonly old: Row }
  | { readonly op: 'delete'; readonly row: undefined; readonly old: Row }
  | { readonly op: 'truncate'; readonly row: undefined; readonly old: undefined }
)

/** Changes may have been missed. Read the tables afresh: the changes that follow go on from there. */
export interface Gap {
  readonly reason: 'interrupted' | 'pruned' | 'altered' | 'untracked'
  /** The tables concerned, as they were named to `watch`. */
  readonly tables: string[]
  /** Pass it as `after` to go on behind this gap. */
  readonly position: string
}

export interface Listener {
  readonly handler: (change: Change) => unknown
  readonly onGap: ((gap: Gap) => unknown) | undefined
  readonly pollMillis: number
}

/** The reading of one page, which watchers at the same position share. None can join once it has ended. */
interface Reading {
  readonly page: Promise<Page>
  watchers: number
}

/** A handler that never waits would keep the event loop for a whole page, so delivery gives way this often. */
const SLICE_MILLIS = 1

const readingsInFlight = new WeakMap<Poller, Map<string, Reading>>()

/**
 * One `watch`. It reads pages from its own position up to the latest poll, at its handler's pace, so it
 * holds one page at most and holds up nobody.
 */
export class Watcher implements Subscriber {
  readonly pollMillis: number
  wanted: Wanted = { names: [], ids: [] }
  /** Set by `start`. It moves once the handler has settled. */
  position: Position | undefined

  readonly #poller: Poller
  readonly #listener: Listener
  readonly #reader: PageReader
  readonly #stop = new AbortController()
  /** The caller's name for each table, by its qualified name. */
  #names = new Map<string, string>()
  #state: 'starting' | 'idle' | 'reading' = 'starting'
  /** Of the changes that `position.partly` is among. */
  #extent: Extent | undefined
  /** Tables with an unreadable row among those changes. One gap covers all such rows. */
  readonly #unreadable = new Set<string>()
  readonly #untracked = new Set<string>()

  constructor(poller: Poller, listener: Listener) {
    this.#poller = poller
    this.#listener = listener
    this.#reader = new PageReader(poller.background('change reader'))
    this.pollMillis = listener.pollMillis
    poller.add(this)
  }

  get stopped(): AbortSignal {
    return this.#stop.signal
  }

  follow(names: Map<string, string>): void {
    this.#names = names
    this.wanted = { names: [...names.keys()], ids: [] }
  }

  start(position: Position): void {
    this.position = position
    this.#state = 'idle'
    this.polled()
  }

  stop(): Promise<void> {
    this.#stop.abort()
    return this.#poller.remove(this)
  }

  ended(): void {
    void this.stop()
  }

  polled(): void {
    if (this.#state !== 'idle') return
    this.#state = 'reading'
    void outside(() => this.#catchUp())
  }

  get #active(): boolean {
    return !this.stopped.aborted && !this.#poller.internals.ending
  }

  async #catchUp(): Promise<void> {
    const outage = new Outage(this.#poller.internals)
    for (let reached: Poll | undefined; this.#active && reached !== this.#poller.latest;) {
      const poll = this.#poller.latest!
      try {
        if (await this.#advance(poll)) reached = poll
        outage.over()
      } catch (error) {
        await outage.failed(error, this.stopped)
      }
    }
    this.#state = 'idle'
  }

  /** Takes one step toward `poll`, and says whether it is there. */
  async #advance(poll: Poll): Promise<boolean> {
    await this.#noticeUntracked(poll)
    if (!poll.lease) return true
    const { epoch, seen, partly } = this.position!
    if (epoch !== poll.lease.epoch || !includes(poll.snapshot, partly?.until ?? seen)) {
      return this.#skipTo(poll, 'interrupted')
    }

    const tables = new Map<number, string>()
    for (const [qualified, name] of this.#names) {
      const id = poll.tables.get(qualified)?.id
      if (id !== undefined) tables.set(id, name)
    }
    const ids = [...tables.keys()].sort((a, b) => a - b)
    const { news } = poll
    const quiet = news && includes(seen, news.since) && !ids.some((id) => news.tables.has(id))
    if (!partly && (quiet || includes(seen, poll.snapshot)))
      return this.#reach({ epoch, seen: poll.snapshot })

    const { until, id: afterId } = partly ?? { until: poll.snapshot, id: 0 }
    const inStep = !partly && news && includes(seen, news.since) && includes(news.since, seen)
    const request = { epoch, seen, until, afterId, tables: ids, extent: this.#extent }
    const reading = this.#read(request, inStep ? news.listing : undefined)
    const page = await reading.page.catch((error: unknown) => this.#staleIfOver(epoch, error))
    if (typeof page === 'string') {
      const fresh = await this.#poller.fresh()
      if (page === 'pruned' && fresh.lease) await this.#skipTo(fresh, 'pruned')
      this.#extent = undefined
      return false
    }
    let sliceEnd = now() + SLICE_MILLIS
    for (const entry of page.entries) {
      if (now() > sliceEnd) {
        await new Promise<void>(nextTurn)
        sliceEnd = now() + SLICE_MILLIS
      }
      const last = !page.extent && entry === page.entries.at(-1)
      const position = last ? { epoch, seen: until } : { epoch, seen, partly: { until, id: entry.id } }
      if (!this.#active) return false
      // A handler may change its rows, which another watcher must not see.
      const own = reading.watchers > 1 ? { ...entry, row: copy(entry.row), old: copy(entry.old) } : entry
      await this.#deliver(own, tables.get(entry.tracked)!, position)
      this.position = position
    }
    this.#extent = page.extent
    return !page.extent && this.#reach({ epoch, seen: until }) && until === poll.snapshot
  }

  /** Untracking the last table drops the change table under its readers. The next step tells that in plain words. */
  async #staleIfOver(epoch: string, error: unknown): Promise<Page> {
    if (isServerError(error) && (await this.#poller.fresh()).lease?.epoch !== epoch) return 'stale'
    throw error
  }

  #reach(position: Position): true {
    this.position = position
    this.#extent = undefined
    this.#unreadable.clear()
    return true
  }

  async #skipTo(poll: Poll, reason: Gap['reason']): Promise<boolean> {
    if (!this.#active) return false
    const position = { epoch: poll.lease!.epoch, seen: poll.snapshot }
    await this.#gap(reason, [...this.#names.values()], position)
    return this.#reach(position)
  }

  /** A table may be dropped, renamed or untracked under a watcher, which goes on if the name is tracked again. */
  async #noticeUntracked(poll: Poll): Promise<void> {
    for (const [qualified, name] of this.#names) {
      if (poll.tables.get(qualified)?.recording) this.#untracked.delete(name)
      else if (!this.#untracked.has(name) && this.#active) {
        this.#untracked.add(name)
        this.#poller.internals.report(notTracked('watch', qualified))
        await this.#gap('untracked', [name], this.position!)
      }
    }
  }

  #read(request: PageRequest, listing: Listing | undefined): Reading {
    if (!readingsInFlight.has(this.#poller)) readingsInFlight.set(this.#poller, new Map())
    const readings = readingsInFlight.get(this.#poller)!
    const key = JSON.stringify(request)
    if (!readings.has(key)) {
      const page = this.#reader.read(request, listing).finally(() => readings.delete(key))
      readings.set(key, { page, watchers: 0 })
    }
    const reading = readings.get(key)!
    reading.watchers++
    return reading
  }

  #deliver(entry: Entry, table: string, position: Position): Promise<unknown> | undefined {
    if (entry.op in MARKERS) {
      const tables = entry.tracked === EVERY_TABLE ? [...this.#names.values()] : [table]
      return this.#gap(MARKERS[entry.op as keyof typeof MARKERS], tables, position)
    }
    if (entry.type === null) {
      if (this.#unreadable.has(table)) return undefined
      this.#unreadable.add(table)
      return this.#gap('altered', [table], position)
    }
    const op = OPERATIONS[entry.op as keyof typeof OPERATIONS]
    const change = { table, op, row: entry.row, old: entry.old, position: formatPosition(position) }
    const report = (error: unknown): void => this.#poller.internals.report(error)
    return this.#call(`watch ${table}`, this.#listener.handler, change as Change).catch(report)
  }

  /** The position stays before the gap until `onGap` has dealt with it. A later one would hide it for good. */
  async #gap(reason: Gap['reason'], tables: string[], position: Position): Promise<void> {
    const { internals } = this.#poller
    const { onGap } = this.#listener
    if (!onGap) {
      const missed = `watch may have missed changes of ${tables.join(', ')} (${reason}).`
      return internals.report(new ChangesMissed(`${missed} Give it an onGap that reads them afresh.`))
    }
    const outage = new Outage(internals)
    for (;;) {
      try {
        await this.#call('watch gap', onGap, { reason, tables, position: formatPosition(position) })
        return
      } catch (error) {
        await outage.failed(error, this.stopped)
        if (!this.#active) throw error
      }
    }
  }

  #call<Argument>(name: string, fn: (argument: Argument) => unknown, argument: Argument): Promise<unknown> {
    const { db, internals } = this.#poller
    const afterTheWriter = (): unknown => {
      internals.followCommits()
      return fn(argument)
    }
    return db.run(afterTheWriter, { name })
  }
}
