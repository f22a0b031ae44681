// A listing names changes without their rows. A poll may bring one along, and otherwise a watcher asks for its own.
import type { MARKERS, OPERATIONS } from './schema.js'

/** The most changes in one listing. */
export const PAGE_ROWS = 1000

/** A value of `changes.op`. */
export type OpLetter = keyof typeof OPERATIONS | keyof typeof MARKERS

/** The arrays run in parallel, in no certain order. All of them are `null` if there is no change. */
export interface Listing {
  ids: number[] | null
  tracked: number[] | null
  ops: OpLetter[] | null
  /** The oid of the table or partition that each change was made in. */
  relations: string[] | null
  bytes: number[] | null
  /** By table id: its version, and by oid the row types that can be trusted. */
  tables: Record<number, { version: string; types: Record<string, string> | null }> | null
}

/**
 * SQL for the `Listing` of the first rows of `changes`, which is all that follows FROM. `tables` is a condition on
 * `pgambient.tables`. The server writes one array for each field faster than one object for each change.
 */
export function listingOf(changes: string, tables: string): string {
  return `
  SELECT json_build_object(
    'ids', ids, 'tracked', tracked, 'ops', ops, 'relations', relations, 'bytes', bytes,
    'tables', (
      SELECT json_object_agg(id, json_build_object('version', xmin::text, 'types', (
        SELECT json_object_agg(found, found::regclass::text) FROM unnest(distinct_relations) found
        WHERE shape -> 'members' -> found::text IS NOT NULL)))
      FROM pgambient.tables WHERE ${tables}))
  FROM (
    SELECT json_agg(id) AS ids, json_agg(tracked) AS tracked, json_agg(op) AS ops, json_agg(relation) AS relations,
      json_agg(bytes) AS bytes, array_agg(DISTINCT relation) AS distinct_relations
    FROM (
      SELECT id, tracked, op, relation,
        coalesce(octet_length(old_row), 0)::bigint + coalesce(octet_length(new_row), 0) AS bytes
      FROM ${changes} LIMIT ${PAGE_ROWS}) page) fields`
}
