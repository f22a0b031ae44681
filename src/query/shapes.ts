import type pg from 'pg'
import { UnexpectedRowCount } from '../errors.js'
import type { Runtime } from '../session/runtime.js'
import { query, type Query } from './query.js'

const SHAPES = {
  one: { least: 1, most: 1, expected: 'exactly one row' },
  oneOrNone: { least: 0, most: 1, expected: 'at most one row' },
  many: { least: 1, most: Infinity, expected: 'at least one row' },
  any: { least: 0, most: Infinity, expected: 'any number of rows' },
  none: { least: 0, most: 0, expected: 'no rows' },
}

export type Shape = keyof typeof SHAPES
export const SHAPE_NAMES = Object.keys(SHAPES) as Shape[]

type Answer = pg.QueryResult | pg.QueryResult[]

export function shaped<T>(runtime: Runtime, shape: Shape, given: Query, values?: unknown): Promise<T> {
  return query<Answer>(runtime, given, values).then((result) => rowsIn<T>(shape, result))
}

/** Of a text with several commands, the last one's rows count. */
function rowsIn<T>(shape: Shape, result: Answer): T {
  const { rows } = Array.isArray(result) ? result.at(-1)! : result
  const { least, most, expected } = SHAPES[shape]
  if (rows.length < least || rows.length > most) {
    throw new UnexpectedRowCount(
      `db.${shape}() expects ${expected}, and the query returned ${rows.length}. ` +
        'Change the query, or use a result shape that allows this.',
    )
  }
  return (most > 1 ? rows : (rows[0] ?? null)) as T
}
