import { sql } from '../query/sql.js'

const PART = String.raw`"(?:[^"]|"")+"|[^".][^.]*`
const NAME = new RegExp(String.raw`^(${PART})(?:\.(${PART}))?$`)

function unquote(part: string): string {
  return part.startsWith('"') ? part.slice(1, -1).replaceAll('""', '"') : part
}

/**
 * Turns `table` or `schema.table` into SQL. Case and spaces are kept, as `sql.identifier` keeps them.
 * A part may be in double quotes, and must be if it holds a dot or begins with a quote.
 */
function quoteTable(where: string, table: unknown): string {
  const match = typeof table === 'string' ? NAME.exec(table) : null
  const complaint = `${where}: ${JSON.stringify(table)} is not a table's name, such as 'orders' or 'shop.items'`
  if (!match) throw new TypeError(complaint)
  try {
    return sql.identifier(...match.slice(1).filter(Boolean).map(unquote)).text
  } catch (cause) {
    throw new TypeError(`${complaint}: a part is too long, or holds NUL`, { cause })
  }
}

export function quoteTables(where: string, tables: readonly string[]): string[] {
  if (!Array.isArray(tables) || tables.length === 0) {
    throw new TypeError(`${where}: the tables must be an array of at least one name`)
  }
  return Array.from(tables, (table) => quoteTable(where, table))
}
