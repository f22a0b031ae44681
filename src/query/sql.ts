import { warnOnce } from '../warnings.js'
import { explainRewrite, findRewrite } from './tag/escapes.js'
import { flawOf, Fragment } from './tag/fragment.js'
import { listItemsOf, warnOfCollections } from './tag/lists.js'

/** PostgreSQL would silently cut a longer name short. */
export const MAX_NAME_BYTES = 63

/** A piece of SQL and its parameters. It nests in other pieces, and is a valid query for plain `pg`. */
export interface Sql {
  readonly text: string
  readonly values: unknown[]
}

/** Builds SQL in which every interpolated value is a parameter, and every `Sql` is spliced in. */
export interface SqlTag {
  (strings: TemplateStringsArray, ...values: unknown[]): Sql
  /** A quoted name. `sql.identifier('public', 'users')` gives `"public"."users"`. */
  identifier(...parts: string[]): Sql
  /** Values or fragments with `separator` between them, by default a comma. The separator is SQL. */
  join(items: readonly unknown[], separator?: string | Sql): Sql
  /** `("a", "b") VALUES ($1, $2), ...`, to follow `INSERT INTO table`. All rows need the same keys. */
  insert(rowOrRows: object | readonly object[]): Sql
  /** `"a" = $1, "b" = $2`, to follow `SET`. */
  set(assignments: object): Sql
  /** A `jsonb` parameter. Without it, `pg` would send an array as a PostgreSQL array. */
  json(value: unknown): Sql
  /** Text that goes into the SQL as it is. Never pass it a user's input. */
  raw(text: string): Sql
}

function defined(value: unknown, what: () => string): unknown {
  const flaw = Fragment.is(value) ? undefined : flawOf(value)
  if (flaw) throw new TypeError(`${what()} is ${flaw}`)
  return value
}

function entriesOf(row: unknown, what: string): [string, unknown][] {
  if (typeof row !== 'object' || row === null || Array.isArray(row))
    throw new TypeError(`${what} must be an object`)
  const entries = Object.entries(row)
  if (entries.length === 0) throw new TypeError(`${what} has no columns`)
  for (const [key, value] of entries) defined(value, () => `${what}: "${key}"`)
  return entries
}

/** What is the same at every call of a template, unless fragments are nested in it. */
interface Template {
  text?: string
  listItems?: number[]
}

const templates = new WeakMap<TemplateStringsArray, Template>()

function checkEscapes(strings: TemplateStringsArray): Template {
  const rewrite = findRewrite(strings.raw, strings)
  if (rewrite?.refused) throw new TypeError(explainRewrite(rewrite))
  if (rewrite) warnOnce('ESCAPE_REWRITTEN', explainRewrite(rewrite))
  const template = {}
  templates.set(strings, template)
  return template
}

/** The commonest values, which need none of the checks. */
function isScalar(value: unknown): boolean {
  return (
    typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean' || value === null
  )
}

function tag(strings: TemplateStringsArray, ...values: unknown[]): Sql {
  if (!Array.isArray(strings?.raw)) throw new TypeError('sql is a template tag: write sql`...`, not sql(...)')
  const template = templates.get(strings) ?? checkEscapes(strings)
  if (template.text !== undefined && values.every(isScalar))
    return new Fragment(strings, values, template.text)
  values.forEach((value, index) => defined(value, () => `sql: value ${index + 1} of the template`))
  if (values.some((value) => Fragment.is(value))) {
    const woven = Fragment.weave(strings, values)
    warnOfCollections('sql', woven.values, () => listItemsOf(woven.text))
    return woven
  }
  const fragment = new Fragment(strings, values, template.text)
  template.text = fragment.text
  warnOfCollections('sql', values, () => (template.listItems ??= listItemsOf(fragment.text)))
  return fragment
}

function raw(text: string): Sql {
  if (typeof text !== 'string') throw new TypeError('sql.raw: the text must be a string')
  return new Fragment([text], [])
}

export function quoteName(name: string): string {
  return `"${name.replaceAll('"', '""')}"`
}

function identifier(...parts: string[]): Sql {
  if (parts.length === 0) throw new TypeError('sql.identifier: needs at least one name')
  for (const part of parts) {
    if (
      typeof part !== 'string' ||
      part === '' ||
      part.includes('\0') ||
      Buffer.byteLength(part) > MAX_NAME_BYTES
    ) {
      throw new TypeError(
        `sql.identifier: a name must be a string of 1 to ${MAX_NAME_BYTES} bytes, without NUL`,
      )
    }
  }
  return raw(parts.map(quoteName).join('.'))
}

function join(items: readonly unknown[], separator: string | Sql = ', '): Sql {
  if (!Array.isArray(items)) throw new TypeError('sql.join: the items must be an array')
  if (typeof separator !== 'string' && !Fragment.is(separator)) {
    throw new TypeError('sql.join: the separator must be a string or an sql fragment')
  }
  const between = typeof separator === 'string' ? raw(separator.replace(/^(?=\w)|(?<=\w)$/g, ' ')) : separator
  const pieces: unknown[] = []
  for (const [index, item] of items.entries()) {
    if (index > 0) pieces.push(between)
    pieces.push(defined(item, () => `sql.join: item ${index + 1}`))
  }
  return Fragment.weave(new Array<string>(pieces.length + 1).fill(''), pieces)
}

function insert(rowOrRows: object | readonly object[]): Sql {
  const given: unknown[] = Array.isArray(rowOrRows) ? rowOrRows : [rowOrRows]
  if (given.length === 0) throw new TypeError('sql.insert: there are no rows to insert')
  const rows = Array.from(given, (row, index) => new Map(entriesOf(row, `sql.insert: row ${index + 1}`)))
  const columns = [...rows[0]!.keys()]
  const tuples = rows.map((row, index) => {
    const missing = columns.find((column) => !row.has(column))
    if (missing !== undefined || row.size !== columns.length) {
      const extra = [...row.keys()].find((key) => !columns.includes(key))
      const difference = missing === undefined ? `has "${extra}"` : `lacks "${missing}"`
      throw new TypeError(`sql.insert: row ${index + 1} ${difference}, unlike the first row`)
    }
    return tag`(${join(columns.map((column) => row.get(column)))})`
  })
  return tag`(${join(columns.map((column) => identifier(column)))}) VALUES ${join(tuples)}`
}

function set(assignments: object): Sql {
  return join(
    entriesOf(assignments, 'sql.set: the object').map(([key, value]) => tag`${identifier(key)} = ${value}`),
  )
}

function json(value: unknown): Sql {
  const what = (): string => 'sql.json: the value'
  // JSON has its own rule for what an array holds.
  if (!Array.isArray(value)) defined(value, what)
  warnOfCollections('sql.json', [value], () => [])
  return tag`${defined(JSON.stringify(value), what)}::jsonb`
}

/**
 * Builds a query whose interpolated values become parameters.
 *
 * @example
 * await db.query(sql`SELECT * FROM accounts WHERE id = ${id}`)
 */
export const sql: SqlTag = Object.assign(tag, { identifier, join, insert, set, json, raw })
