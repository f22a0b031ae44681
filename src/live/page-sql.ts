// The statements that read a page of changes. The server plans each of them afresh at every poll, and planning
// is most of what a small page costs. So what only some pages need is left to a statement of its own.
import { quoteName } from '../query/sql.js'
import { listingOf } from './listing.js'
import { EVERY_TABLE } from './schema.js'
import { changesBetween, NOT_ROLLED_BACK } from './snapshot.js'

/** Each column's name, and its expression if it is virtual. */
export type Columns = [string, string | null][]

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

const BY_TRANSACTION = wantedOf(changesBetween('$2::pg_snapshot', '$3::pg_snapshot'))
const BY_ID = wantedOf(`(
  SELECT * FROM pgambient.changes WHERE id <= $5::bigint
    AND pg_visible_in_snapshot(xid, $3::pg_snapshot) AND NOT pg_visible_in_snapshot(xid, $2::pg_snapshot))`)

const listing = (wanted: string): string => listingOf(`${wanted} ORDER BY id`, 'id = ANY ($1::integer[])')

export const LIST_BY_TRANSACTION = listing(BY_TRANSACTION)
export const LIST_BY_ID = listing(BY_ID)

export const EXTENT = `SELECT json_build_object('count', count(*), 'lastId', max(id)) FROM ${BY_TRANSACTION}`

export const COLUMNS = `
  SELECT json_agg(json_build_array(attname, CASE WHEN attgenerated = 'v' THEN (
    SELECT format('CAST(%s AS %s)', pg_get_expr(adbin, adrelid), format_type(atttypid, atttypmod))
    FROM pg_attrdef WHERE adrelid = attrelid AND adnum = attnum) END) ORDER BY attnum)
  FROM pg_attribute JOIN pgambient.tables ON attrelid = relation WHERE id = $1 AND attnum > 0 AND NOT attisdropped`

export const STATUS = `SELECT json_build_object(
  'epoch', (SELECT json_build_object('id', id, 'pruned', pruned::text) FROM pgambient.current_epoch),
  'versions', (
    SELECT json_object_agg(id, CASE WHEN shape = pgambient.shape(id, relation) THEN xmin::text END)
    FROM pgambient.tables WHERE id = ANY ($1::integer[])))`

/**
 * The server casts each text back to its row type, so values reach the pool's type parsers as in any query.
 * Columns are named, because a partition may have them in another order. Triggers see no virtual column.
 */
export function castText(side: 'old' | 'row', type: string, columns: Columns): string {
  const list = columns.map(([name, virtual]) => `${virtual ?? quoteName(name)} AS ${quoteName(name)}`)
  return `
    SELECT named.* FROM (
      SELECT id, CAST(${side === 'old' ? 'old_row' : 'new_row'} AS ${type}) AS whole, relation
      FROM pgambient.changes WHERE id = ANY ($1::bigint[]) ORDER BY id OFFSET 0
    ) recorded, LATERAL (
      SELECT ${list.join(', ')} FROM (SELECT (recorded.whole).*, recorded.relation AS tableoid) fields) named
    ORDER BY recorded.id`
}
