import type pg from 'pg'
import { signatureOf } from '../wire/describe.js'
import { Statement } from '../wire/statement.js'
import { queryAsPg } from '../borrow/borrowed-client.js'
import type { Runtime } from '../session/runtime.js'
import { send, type Query } from './query.js'

/** A column of a query's result. */
export interface Column {
  name: string
  /** As SQL spells it, such as `integer` or `character varying(20)`. */
  type: string
  /** The type's OID, as in `pg`'s fields. */
  dataTypeID: number
}

const TYPE_NAMES = `SELECT pg_catalog.format_type(id, modifier) AS type
  FROM unnest($1::oid[], $2::int[]) WITH ORDINALITY AS field (id, modifier, place) ORDER BY place`

export function describe(runtime: Runtime, query: Query): Promise<Column[]> {
  return runtime.inScope(async (scope) => {
    const { fields = [] } = await signatureOf(Statement.from(query).text, (submittable) =>
      queryAsPg([submittable], (statement) => send(scope, statement)),
    )
    if (fields.length === 0) return []
    const types = [fields.map((field) => field.dataTypeID), fields.map((field) => field.dataTypeModifier)]
    const { rows } = await send<pg.QueryResult<{ type: string }>>(scope, new Statement(TYPE_NAMES, types))
    return fields.map(({ name, dataTypeID }, index) => ({ name, type: rows[index]!.type, dataTypeID }))
  })
}
