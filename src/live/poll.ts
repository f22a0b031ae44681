import type { Background } from './background.js'
import { ChangesUnavailable, isRefusal } from './errors.js'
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

/** One look at the change table. Everything up to `snapshot` is either recorded or marked as missed. */
export interface Poll {
  /** `undefined` while the database has no tracked table. */
  readonly lease: { readonly epoch: string; readonly keepMillis: number } | undefined
  readonly snapshot: Snapshot
  /** What happened since the poll before. `undefined` if that is not known, so that anything may have. */
  readonly news:
    { readonly since: Snapshot; readonly tables: Set<number>; readonly marked: boolean } | undefined
  /** The wanted tables that are tracked, by qualified name. */
  readonly tables: ReadonlyMap<string, { readonly id: number; readonly recording: boolean }>
}

interface Answer {
  format: number
  keepMillis: number
  snapshot: string
  epoch: { id: string; leftMillis: number; pruned: string } | null
  tables: { id: number; name: string; recording: boolean; noted: boolean }[] | null
  changed: { tracked: number; op: string }[] | null
}

const NOW = 'pg_current_snapshot()'

const POLL = `SELECT json_build_object(
  'format', format, 'keepMillis', keep_millis, 'snapshot', ${NOW}::text,
  'epoch', (
    SELECT json_build_object('id', id, 'leftMillis', expires - ${CLOCK_MILLIS}, 'pruned', pruned::text)
    FROM pgambient.current_epoch),
  'tables', (
    SELECT json_agg(json_build_object('id', id, 'name', relation::text, 'recording', shape -> 'recording',
      'noted', shape = pgambient.shape(id, relation)) ORDER BY id)
    FROM pgambient.tables WHERE relation::text = ANY ($2::text[]) OR id = ANY ($3::integer[])),
  'changed', (
    SELECT json_agg(found) FROM (
      SELECT DISTINCT tracked, op FROM ${changesBetween('$1::pg_snapshot', NOW)} c WHERE ${NOT_ROLLED_BACK}) found))
FROM pgambient.config`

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
  const tables = new Set(changed?.map(({ tracked }) => tracked))
  if (tables.has(EVERY_TABLE) || !includes(previous.snapshot, parseSnapshot(epoch!.pruned))) return undefined
  return { since: previous.snapshot, tables, marked: changed?.some(({ op }) => op in MARKERS) ?? false }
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
  const since = previous?.lease ? snapshotText(previous.snapshot) : null
  let answer: Answer
  try {
    answer = await background.json<Answer>(POLL, [since, wanted.names, wanted.ids])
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
