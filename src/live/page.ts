import type { Background } from './background.js'
import { isRefusal } from './errors.js'
import { PAGE_ROWS, type Listing, type OpLetter } from './listing.js'
import {
  castText,
  COLUMNS,
  EXTENT,
  LIST_BY_ID,
  LIST_BY_TRANSACTION,
  STATUS,
  type Columns,
} from './page-sql.js'
import { EVERY_TABLE } from './schema.js'
import { includes, parseSnapshot, snapshotText, type Snapshot } from './snapshot.js'

/** Which changes to read: those of `tables` after `afterId`, by the transactions that ended between two snapshots. */
export interface PageRequest {
  readonly epoch: string
  readonly seen: Snapshot
  readonly until: Snapshot
  readonly afterId: number
  readonly tables: readonly number[]
  /** What the page before found, if more was left. */
  readonly extent: Extent | undefined
}

/** The changes between the two snapshots, as the first page counted them. */
export interface Extent {
  readonly count: number
  readonly lastId: number
}

export interface Entry {
  readonly id: number
  readonly tracked: number
  readonly op: OpLetter
  /** The row type to cast to. `null` if the row has none that can be trusted, or did not fit it. */
  type: string | null
  old: object | undefined
  row: object | undefined
}

/** `'stale'`: the epoch or a table has changed since the last poll. `'pruned'`: some changes may be gone. */
type Objection = 'stale' | 'pruned'

/** A page has an `extent` if more follows it. */
export type Page = { readonly entries: Entry[]; readonly extent: Extent | undefined } | Objection

interface Status {
  epoch: { id: string; pruned: string } | null
  /** By table id. A version is `null` if the table has been altered and no poller has noted that. */
  versions: Record<number, string | null> | null
}

const PAGE_BYTES = 4 * 2 ** 20
/** Each page sorts all the changes between the two snapshots. With more than this, later pages walk the index on id. */
const MOST_SORTED = 4 * PAGE_ROWS

/** The places in a listing of the changes that a request wants, in the order of their ids. */
function placesIn({ ids, tracked }: Listing, request: PageRequest): number[] {
  const wanted = new Set([EVERY_TABLE, ...request.tables])
  return [...(ids ?? []).keys()].filter((at) => wanted.has(tracked![at]!)).sort((a, b) => ids![a]! - ids![b]!)
}

/** As many of those changes as fit in one page, as yet without their rows. */
function entriesAt(places: number[], { ids, tracked, ops, relations, bytes, tables }: Listing): Entry[] {
  const entries: Entry[] = []
  let total = 0
  for (const at of places) {
    total += bytes![at]!
    if (entries.length > 0 && total > PAGE_BYTES) break
    const type = tables?.[tracked![at]!]?.types?.[relations![at]!] ?? null
    entries.push({
      id: ids![at]!,
      tracked: tracked![at]!,
      op: ops![at]!,
      type,
      old: undefined,
      row: undefined,
    })
  }
  return entries
}

/** Each step of reading a page is a statement of its own, so they count only if this finds nothing afterwards. */
function objectionTo(request: PageRequest, listed: Listing, now: Status): Objection | undefined {
  const unchanged = (id: number): boolean => {
    const version = listed.tables?.[id]?.version
    return version !== undefined && version === now.versions?.[id]
  }
  if (now.epoch?.id !== request.epoch || !request.tables.every(unchanged)) return 'stale'
  return includes(request.seen, parseSnapshot(now.epoch.pruned)) ? undefined : 'pruned'
}

/** The rows that one statement casts: those of one table or partition, either before or after their changes. */
interface Cast {
  readonly side: 'old' | 'row'
  readonly tracked: number
  readonly type: string
  readonly entries: Entry[]
}

/** `ops` are the operations that have a row on this side. */
function castsOf(entries: Entry[], side: Cast['side'], ops: string): Cast[] {
  const casts = new Map<string, Cast>()
  let cast: Cast | undefined
  for (const entry of entries) {
    const { tracked, type, op } = entry
    if (type === null || !ops.includes(op)) continue
    if (cast?.type !== type || cast.tracked !== tracked) {
      const key = `${tracked} ${type}`
      cast = casts.get(key) ?? { side, tracked, type, entries: [] }
      casts.set(key, cast)
    }
    cast.entries.push(entry)
  }
  return [...casts.values()]
}

/** Reads one page at a time, and holds no connection in between. */
export class PageReader {
  readonly #background: Background
  /** By table id. Any change to a table's columns gives it a new version. */
  readonly #columns = new Map<number, { epoch: string; version: string; columns: Columns }>()

  constructor(background: Background) {
    this.#background = background
  }

  /** `known` is a whole listing of the changes between the two snapshots, if a poll has brought one. */
  async read(request: PageRequest, known: Listing | undefined): Promise<Page> {
    const background = this.#background
    const values = [request.tables, snapshotText(request.seen), snapshotText(request.until), request.afterId]
    let { extent } = request
    const listed =
      known ??
      (await (extent && extent.count > MOST_SORTED
        ? background.json<Listing>(LIST_BY_ID, [...values, extent.lastId])
        : background.json<Listing>(LIST_BY_TRANSACTION, values)))
    const places = placesIn(listed, request)
    extent ??=
      places.length < PAGE_ROWS
        ? { count: places.length, lastId: listed.ids?.[places.at(-1)!] ?? 0 }
        : await background.json<Extent>(EXTENT, values)

    const entries = entriesAt(places, listed)
    const objection = await this.#fillIn(entries, request, listed)
    const done = entries.length === 0 || entries.at(-1)!.id === extent.lastId
    return objection ?? { entries, extent: done ? undefined : extent }
  }

  /** Gives the entries their rows. A value that no longer fits its type, such as a renamed label, costs only its own change. */
  async #fillIn(entries: Entry[], request: PageRequest, listed: Listing): Promise<Objection | undefined> {
    const casts = [...castsOf(entries, 'old', 'UD'), ...castsOf(entries, 'row', 'IU')]
    const queries: [string, unknown[]][] = []
    for (const { side, tracked, type, entries } of casts) {
      const columns = await this.#columnsOf(tracked, request.epoch, listed.tables![tracked]!.version)
      queries.push([castText(side, type, columns), [entries.map(({ id }) => id)]])
    }
    try {
      const [results, status] = await this.#background.rowsThenJson<Status>(queries, STATUS, [request.tables])
      casts.forEach(({ side, entries }, cast) =>
        entries.forEach((entry, at) => (entry[side] = results[cast]![at])),
      )
      return objectionTo(request, listed, status)
    } catch (error) {
      // A missing grant or a statement timeout is no fault of the row.
      if (casts.length === 0 || !isRefusal(error) || ['42501', '57014'].includes(error.code)) throw error
      const objection = await this.#fillIn([], request, listed)
      if (objection) return objection
      if (entries.length === 1) return void (entries[0]!.type = null)
      const half = entries.length >> 1
      return (
        (await this.#fillIn(entries.slice(0, half), request, listed)) ??
        this.#fillIn(entries.slice(half), request, listed)
      )
    }
  }

  async #columnsOf(id: number, epoch: string, version: string): Promise<Columns> {
    const known = this.#columns.get(id)
    if (known?.epoch === epoch && known.version === version) return known.columns
    const columns = (await this.#background.json<Columns | null>(COLUMNS, [id])) ?? []
    // An expression can name a collation, which may be renamed without a new version of the table.
    if (columns.every(([, virtual]) => virtual === null)) this.#columns.set(id, { epoch, version, columns })
    return columns
  }
}
