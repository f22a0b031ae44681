import { quoteName } from '../query/sql.js'
import type { Background } from './background.js'
import { isRefusal } from './errors.js'
import { EVERY_TABLE, type MARKERS, type OPERATIONS } from './schema.js'
import {
  changesBetween,
  includes,
  NOT_ROLLED_BACK,
  parseSnapshot,
  snapshotText,
  type Snapshot,
} from './snapshot.js'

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
  /** The oid of the table or partition that it was made in. */
  readonly relation: string | null
  readonly op: keyof typeof OPERATIONS | keyof typeof MARKERS
  /** The row type to cast to. `null` if the row has none that can be trusted, or did not fit it. */
  type: string | null
  readonly bytes: number
  old?: object
  row?: object
}

/**
 * A page has an `extent` if more follows it. `'stale'`: the epoch or a table has changed since the last poll.
 * `'pruned'`: some changes may be gone.
 */
export type Page = { readonly entries: Entry[]; readonly extent: Extent | undefined } | 'stale' | 'pruned'

interface Status {
  epoch: { id: string; pruned: string } | null
  /** A table's version is `null` if it has been altered and no poller has noted that. */
  versions: (string | null)[] | null
}

interface Listing {
  status: Status
  /** By table id: each column's name, and its expression if it is virtual. */
  columns: Record<number, [string, string | null][] | null> | null
  /** They come without their `type`. */
  entries: Entry[] | null
  /** By table id and oid, with a space between: the row types that can be trusted. */
  types: Record<string, string> | null
  extent: Extent
}

const PAGE_ROWS = 1000
const PAGE_BYTES = 4 * 2 ** 20
/** Each page sorts all the changes between the two snapshots. With more than this, later pages walk the index on id. */
const MOST_SORTED = 4 * PAGE_ROWS

const STATUS = `json_build_object(
  'epoch', (SELECT json_build_object('id', id, 'pruned', pruned::text) FROM pgambient.current_epoch),
  'versions', (
    SELECT json_agg(CASE WHEN shape = pgambient.shape(id, relation) THEN xmin::text END ORDER BY id)
    FROM pgambient.tables WHERE id = ANY ($1::integer[])))`

/**
 * Changes from before a table's columns last changed are left out, since a marker stands for them. Most come
 * after every such marker, and need no look at their table.
 */
const wantedOf = (source: string): string => `
  ${source} c
  WHERE id > $4::bigint AND (tracked = ANY ($1::integer[]) OR tracked = ${EVERY_TABLE}) AND ${NOT_ROLLED_BACK}
    AND (c.id >= (SELECT max(recast_id) FROM pgambient.tables WHERE id = ANY ($1::integer[])) OR (
      SELECT c.id < recast_id AND coalesce(pg_visible_in_snapshot(c.xid, recast_snapshot), true)
      FROM pgambient.tables t WHERE t.id = c.tracked) IS NOT TRUE)`

const listing = (wanted: string, extent: string): string => `
  WITH page AS MATERIALIZED (
    SELECT id, tracked, op, relation,
      coalesce(octet_length(old_row), 0)::bigint + coalesce(octet_length(new_row), 0) AS bytes
    FROM ${wanted} ORDER BY id LIMIT ${PAGE_ROWS})
  SELECT json_build_object(
    'status', ${STATUS},
    'extent', ${extent},
    'columns', (
      SELECT json_object_agg(id, (
        SELECT json_agg(json_build_array(attname, CASE WHEN attgenerated = 'v' THEN (
          SELECT format('CAST(%s AS %s)', pg_get_expr(adbin, adrelid), format_type(atttypid, atttypmod))
          FROM pg_attrdef WHERE adrelid = attrelid AND adnum = attnum) END) ORDER BY attnum)
        FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped))
      FROM pgambient.tables WHERE id = ANY ($1::integer[])),
    'entries', (SELECT json_agg(page ORDER BY id) FROM page),
    'types', (
      SELECT json_object_agg(concat(tracked, ' ', found.relation), found.relation::regclass::text)
      FROM (SELECT DISTINCT tracked, relation FROM page) found JOIN pgambient.tables t ON t.id = tracked
      WHERE shape -> 'members' -> found.relation::text IS NOT NULL))`

const BY_TRANSACTION = wantedOf(changesBetween('$2::pg_snapshot', '$3::pg_snapshot'))
const BY_ID = wantedOf(`(
  SELECT * FROM pgambient.changes WHERE id <= $5::bigint
    AND pg_visible_in_snapshot(xid, $3::pg_snapshot) AND NOT pg_visible_in_snapshot(xid, $2::pg_snapshot))`)

const EXTENT = `json_build_object('count', count(*), 'lastId', max(id))`
const LIST_BY_TRANSACTION = listing(
  BY_TRANSACTION,
  `(SELECT CASE WHEN count(*) < ${PAGE_ROWS} THEN ${EXTENT} ELSE (SELECT ${EXTENT} FROM ${BY_TRANSACTION}) END FROM page)`,
)
const LIST_BY_ID = listing(BY_ID, 'NULL')

/**
 * The server casts each text back to its row type, so values reach the pool's type parsers as in any query.
 * Columns are named, because a partition may have them in another order. Triggers see no virtual column.
 */
function castText(type: string, columns: [string, string | null][]): string {
  const list = columns.map(([name, virtual]) => `${virtual ?? quoteName(name)} AS ${quoteName(name)}`)
  return `
    SELECT named.* FROM unnest($1::bigint[], $2::boolean[]) WITH ORDINALITY wanted (id, is_old, place), LATERAL (
      SELECT ${list.join(', ')} FROM (
        SELECT (whole).*, relation AS tableoid FROM (
          SELECT CAST(CASE WHEN wanted.is_old THEN old_row ELSE new_row END AS ${type}) AS whole, relation
          FROM pgambient.changes c WHERE c.id = wanted.id OFFSET 0) recorded) fields) named
    ORDER BY wanted.place`
}

function sidesOf(entry: Entry): ('old' | 'row')[] {
  return entry.op === 'U' ? ['old', 'row'] : entry.op === 'I' ? ['row'] : entry.op === 'D' ? ['old'] : []
}

/** Reads one page, and holds no connection afterwards. */
export async function readPage(background: Background, request: PageRequest): Promise<Page> {
  const { tables, extent } = request
  const values = [tables, snapshotText(request.seen), snapshotText(request.until), request.afterId]
  const walk = extent && extent.count > MOST_SORTED ? extent : undefined
  const listed = await (walk
    ? background.json<Listing>(LIST_BY_ID, [...values, walk.lastId])
    : background.json<Listing>(LIST_BY_TRANSACTION, values))

  const objection = ({ epoch, versions }: Status): 'stale' | 'pruned' | undefined => {
    if (epoch?.id !== request.epoch || (versions?.length ?? 0) < tables.length) return 'stale'
    if (versions?.some((version, at) => version === null || version !== listed.status.versions![at]))
      return 'stale'
    return includes(request.seen, parseSnapshot(epoch.pruned)) ? undefined : 'pruned'
  }
  const objectionNow = async (): Promise<ReturnType<typeof objection>> =>
    objection(await background.json<Status>(`SELECT ${STATUS}`, [tables]))

  /** Fills in the rows. A value that no longer fits its type, such as a renamed label, costs only its own change. */
  const cast = async (entries: Entry[]): Promise<void> => {
    const { type, tracked } = entries[0]!
    const sides = entries.flatMap((entry) => sidesOf(entry).map((side) => ({ entry, side })))
    try {
      const rows = await background.rows<object>(castText(type!, listed.columns![tracked] ?? []), [
        sides.map(({ entry }) => entry.id),
        sides.map(({ side }) => side === 'old'),
      ])
      sides.forEach(({ entry, side }, at) => (entry[side] = rows[at]))
    } catch (error) {
      // A missing grant or a statement timeout is no fault of the row.
      if (!isRefusal(error) || ['42501', '57014'].includes(error.code)) throw error
      if (await objectionNow()) return
      if (entries.length === 1) return void (entries[0]!.type = null)
      await cast(entries.slice(0, entries.length >> 1))
      await cast(entries.slice(entries.length >> 1))
    }
  }

  const early = objection(listed.status)
  if (early) return early

  const entries: Entry[] = []
  const byType = new Map<string, Entry[]>()
  let bytes = 0
  for (const entry of listed.entries ?? []) {
    if (entries.length > 0 && (bytes += entry.bytes) > PAGE_BYTES) break
    entries.push(entry)
    const key = `${entry.tracked} ${entry.relation}`
    entry.type = listed.types?.[key] ?? null
    if (entry.type === null || sidesOf(entry).length === 0) continue
    if (!byType.has(key)) byType.set(key, [])
    byType.get(key)!.push(entry)
  }
  for (const group of byType.values()) await cast(group)

  // The casts were separate statements, so they count only if nothing was altered or pruned meanwhile.
  const late = byType.size > 0 ? await objectionNow() : undefined
  if (late) return late
  const whole = extent ?? listed.extent
  const done = entries.length === 0 || entries.at(-1)!.id === whole.lastId
  return { entries, extent: done ? undefined : whole }
}
