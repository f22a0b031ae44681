import type { Background } from './background.js'
import { ChangesUnavailable, isRefusal } from './errors.js'
import { listingOf, PAGE_ROWS, type Listing } from './listing.js'
import { CLOCK_MILLIS, EVERY_TABLE, FORMAT, MARKERS } from './schema.js'
import {
  changesBetween,
  includes,
  NOT_ROLLED_BACK,
  parseSnapshot,
  snapshotText,
  type Snapshot,
} from './snapshot.js'

/** The tables that subscribers care about: by qualified name for `watch`, and by id for `live`. */
export interface Wanted {
  readonly names: readonly string[]
  readonly ids: readonly number[]
}

interface News {
  readonly since: Snapshot
  /** The ids of the tables that changed. */
  readonly tables: Set<number>
  /** Whether a marker is among the changes. */
  readonly marked: boolean
  readonly count: number
  /** Every change, if the poll listed them and none is a marker. Only a marker can rule out other changes. */
  readonly listing: Listing | undefined
}

/** One look at the change table. Everything up to `snapshot` is either recorded or marked as missed. */
export interface Poll {
  /** `undefined` while the database has no tracked table. */
  readonly lease: { readonly epoch: string; readonly keepMillis: number } | undefined
  readonly snapshot: Snapshot
  /** What happened since the poll before. `undefined` if that is not known, so that anything may have. */
  readonly news: News | undefined
  /** The wanted tables that are tracked, by qualified name. */
  readonly tables: ReadonlyMap<string, { readonly id: number; readonly recording: boolean }>
}

interface Answer {
  format: number
  keepMillis: number
  snapshot: string
  epoch: { id: string; leftMillis: number; pruned: string } | null
  tables: { id: number; name: string; recording: boolean; noted: boolean }[] | null
  /** A summary has one element for each table and operation. */
  changed: Listing | { tracked: number[] | null; ops: string[] | null; count: number | null }
}

const NOW = 'pg_current_snapshot()'

const CHANGES = `${changesBetween('$1::pg_snapshot', NOW)} c WHERE ${NOT_ROLLED_BACK}`

const pollWith = (changed: string): string => `SELECT json_build_object(
  'format', format, 'keepMillis', keep_millis, 'snapshot', ${NOW}::text,
  'epoch', (
    SELECT json_build_object('id', id, 'leftMillis', expires - ${CLOCK_MILLIS}, 'pruned', pruned::text)
    FROM pgambient.current_epoch),
  'tables', (
    SELECT json_agg(json_build_object('id', id, 'name', relation::text, 'recording', shape -> 'recording',
      'noted', shape = pgambient.shape(id, relation)) ORDER BY id)
    FROM pgambient.tables WHERE relation::text = ANY ($2::text[]) OR id = ANY ($3::integer[])),
  'changed', (${changed}))
FROM pgambient.config`

const POLL_WITH_SUMMARY = pollWith(`
  SELECT json_build_object('tracked', json_agg(tracked), 'ops', json_agg(op), 'count', sum(count))
  FROM (SELECT tracked, op, count(*) FROM ${CHANGES} GROUP BY tracked, op) found`)

const POLL_WITH_LISTING = pollWith(listingOf(CHANGES, 'relation::text = ANY ($2::text[])'))

const INSTALLATION = `SELECT json_build_object('role', current_user, 'readable',
  has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT'))
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE nspname = 'pgambient' AND relname = 'config'`

const NOTHING_TRACKED: Poll = {
  lease: undefined,
  snapshot: { xmax: 0, open: [] },
  news: undefined,
  tables: new Map(),
}

function checkFormat(format: number): void {
  if (format === FORMAT) return
  throw new ChangesUnavailable(
    `The schema pgambient has format ${format}, and this release of pg-ambient reads format ${FORMAT}.`,
  )
}

/** Finds out why the server refused a poll. Having no tracked table is no failure. */
async function explain(background: Background, cause: unknown): Promise<Poll> {
  const found = await background.json<{ role: string; readable: boolean } | null>(INSTALLATION)
  if (!found) return NOTHING_TRACKED
  if (!found.readable) {
    throw new ChangesUnavailable(
      `The role "${found.role}" may not read table changes. Name it as the reader in trackSql().`,
      { cause },
    )
  }
  checkFormat(await background.json<number>('SELECT format FROM pgambient.config'))
  throw cause
}

function newsOf({ epoch, changed }: Answer, previous: Poll | undefined): Poll['news'] {
  if (previous?.lease?.epoch !== epoch!.id) return undefined
  const tables = new Set(changed.tracked)
  if (tables.has(EVERY_TABLE) || !includes(previous.snapshot, parseSnapshot(epoch!.pruned))) return undefined
  const marked = changed.ops?.some((op) => op in MARKERS) ?? false
  const listing = 'ids' in changed && !marked ? changed : undefined
  return { since: previous.snapshot, tables, marked, count: countOf(changed), listing }
}

function countOf(changed: Answer['changed']): number {
  return ('ids' in changed ? changed.ids?.length : changed.count) ?? 0
}

/**
 * While changes come steadily, the poll lists them, which saves each watcher a transaction and the server a second
 * scan. A full listing may lack some of the tables that changed, so the poll is then taken again with a summary.
 */
async function ask(background: Background, wanted: Wanted, previous: Poll | undefined): Promise<Answer> {
  const values = [previous?.lease ? snapshotText(previous.snapshot) : null, wanted.names, wanted.ids]
  const lastCount = previous?.news?.count ?? 0
  if (wanted.names.length > 0 && lastCount > 0 && lastCount < PAGE_ROWS) {
    const answer = await background.json<Answer>(POLL_WITH_LISTING, values)
    if (countOf(answer.changed) < PAGE_ROWS) return answer
  }
  return background.json<Answer>(POLL_WITH_SUMMARY, values)
}

/**
 * Looks once, and keeps up the lease and the tables' shapes. Gives `undefined` if the look was worthless
 * until one of those had been seen to: the caller looks again.
 */
export async function takePoll(
  background: Background,
  wanted: Wanted,
  previous: Poll | undefined,
  renewed: () => void,
): Promise<Poll | undefined> {
  let answer: Answer
  try {
    answer = await ask(background, wanted, previous)
  } catch (error) {
    if (isRefusal(error)) return explain(background, error)
    throw error
  }
  const { format, epoch, keepMillis } = answer
  checkFormat(format)

  const lapsed = !epoch || epoch.leftMillis <= 0
  if (lapsed || Math.abs(keepMillis - epoch.leftMillis) > Math.min(keepMillis / 8, 60_000)) {
    await background.json('SELECT to_json(true) FROM pgambient.renew()')
    renewed()
  }
  const tables = answer.tables ?? []
  const altered = tables.filter(({ noted }) => !noted)
  for (const { id } of altered)
    await background.json('SELECT to_json(true) FROM pgambient.note_shape($1)', [id])
  if (lapsed || altered.length > 0) return undefined

  return {
    lease: { epoch: epoch.id, keepMillis },
    snapshot: parseSnapshot(answer.snapshot),
    news: newsOf(answer, previous),
    tables: new Map(tables.map((table) => [table.name, table])),
  }
}

/** Deletes the changes that are past `keepMillis`, in short transactions. */
export async function prune(background: Background): Promise<void> {
  for (let start: string | null = '0'; start !== null;) {
    start = await background.json<string | null>('SELECT to_json(pgambient.prune($1)::text)', [start])
  }
}
