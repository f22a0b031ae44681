import { NoSessionAvailable } from '../errors.js'
import type { Database } from '../types.js'
import { notTracked, TableNotTracked } from './errors.js'

/** A query keeps a lock on all that it read, through views, functions and policies too. Lower ids are catalogs. */
const LOCKED = `
  SELECT pg_catalog.array_agg(DISTINCT relation ORDER BY relation)::text AS relations FROM pg_catalog.pg_locks
  WHERE pid = pg_catalog.pg_backend_pid() AND locktype = 'relation' AND relation >= 16384`

/** It reads only catalogs, since it runs as the tenant. A row trigger's name holds the tracked table's id. */
const DESCRIBE = `
  SELECT pg_catalog.json_build_object(
    'name', c.oid::regclass::text, 'kind', relkind, 'secured', relrowsecurity, 'ids', ids, 'enabled', enabled
  )::text AS json
  FROM pg_catalog.pg_class c, LATERAL (
    SELECT pg_catalog.array_agg(pg_catalog.substr(tgname, 11)) FILTER (WHERE proname = 'record_row') AS ids,
      pg_catalog.bool_and(tgenabled = 'A') AS enabled
    FROM pg_catalog.pg_trigger JOIN pg_catalog.pg_proc p ON p.oid = tgfoid
    JOIN pg_catalog.pg_namespace n ON n.oid = pronamespace
    WHERE tgrelid = c.oid AND nspname = 'pgambient') triggers
  WHERE c.oid = ANY ($1::oid[]) AND relkind IN ('r', 'p', 'm', 'f', 'S') ORDER BY c.oid`

interface Relation {
  name: string
  kind: string
  secured: boolean
  ids: string[] | null
  enabled: boolean | null
}

const UNTRACKABLE: Record<string, string> = { m: 'materialized view', f: 'foreign table', S: 'sequence' }

/** The relations that the current transaction has read so far, as the text of an array. */
export async function lockedRelations(db: Database): Promise<string> {
  return (await db.one<{ relations: string | null }>(LOCKED)).relations ?? '{}'
}

/** The ids of the tracked tables behind `relations`. Throws if one of them could change unnoticed. */
export async function trackedIds(
  db: Database,
  relations: string,
  sessionMissing: boolean,
): Promise<number[]> {
  const rows = await db.any<{ json: string }>(DESCRIBE, [relations])
  const all = rows.flatMap(({ json }) => {
    const { name, kind, secured, ids, enabled } = JSON.parse(json) as Relation
    if (kind in UNTRACKABLE) {
      throw new TableNotTracked(
        `live: the query reads the ${UNTRACKABLE[kind]} ${name}, whose changes cannot be tracked.`,
      )
    }
    if (!ids || !enabled) throw notTracked('live', name)
    if (secured && sessionMissing) {
      throw new NoSessionAvailable(
        `live: the table ${name} has row-level security, and there is no session here to say who is asking. ` +
          'Call live() inside db.run(), or behind the session middleware.',
      )
    }
    return ids.map(Number)
  })
  return [...new Set(all)]
}
