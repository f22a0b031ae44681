import { tokenize } from '../scanner/tokens.js'

const MAX_PARAMETERS = 65_535
/** PostgreSQL would silently cut a longer name short. */
export const MAX_NAME_BYTES = 63
export const WORD_CHARACTER = /[\w$\u0080-\uffff]/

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

/** Only a real fragment is spliced in: an object from a request that looks like one stays a value. */
class Fragment implements Sql {
  readonly text: string
  readonly values: unknown[]
  /** The text around the values: one more than there are values. */
  readonly #around: readonly string[]

  constructor(around: readonly string[], values: unknown[], text: string = number(around)) {
    if (values.length > MAX_PARAMETERS) {
      throw new RangeError(
        `sql: ${values.length} parameters are more than the ${MAX_PARAMETERS} that a statement can have. ` +
          'Split it, pass an array as one parameter, or use db.copyFrom().',
      )
    }
    this.text = text
    this.values = values
    this.#around = around
  }

  static is(value: unknown): value is Fragment {
    return typeof value === 'object' && value !== null && #around in value
  }

  /** Puts `items` between `strings`, of which there is one more. */
  static weave(strings: readonly string[], items: readonly unknown[]): Fragment {
    const around = [strings[0]!]
    const values: unknown[] = []
    items.forEach((item, index) => {
      if (Fragment.is(item)) {
        around[around.length - 1] += item.#around[0]!
        item.values.forEach((value, at) => {
          values.push(value)
          around.push(item.#around[at + 1]!)
        })
        // A comment at the fragment's end would swallow what follows it, such as the rest of a WHERE.
        around[around.length - 1] += (endsInLineComment(item.text) ? '\n' : '') + strings[index + 1]!
      } else {
        values.push(item)
        around.push(strings[index + 1]!)
      }
    })
    return new Fragment(around, values)
  }
}

function endsInLineComment(text: string): boolean {
  if (!text.includes('--')) return false
  const last = [...tokenize(text)].at(-1)!
  return last.kind === 'comment' && last.end === text.length && text[last.start] === '-'
}

/** A `$1` that was written by hand would silently get the first interpolated value. */
function checkNumbering(around: readonly string[], text: string): void {
  if (around.length === 1 || !around.some((piece) => /\$\d/.test(piece))) return
  if ([...tokenize(text)].filter(({ kind }) => kind === 'parameter').length < around.length) return
  throw new TypeError('sql: a query cannot mix $1 with interpolated values. Interpolate them all.')
}

/** A space keeps a parameter from running into a word or number beside it, as in `LIMIT$1` or `$12`. */
function number(around: readonly string[]): string {
  const numbered = around.reduce((text, next, index) => {
    const before = WORD_CHARACTER.test(around[index - 1]!.at(-1) ?? '') ? ' ' : ''
    return `${text}${before}$${index}${WORD_CHARACTER.test(next[0] ?? '') ? ' ' : ''}${next}`
  })
  checkNumbering(around, numbered)
  return numbered
}

/** What keeps `value` from being a parameter, as the end of a sentence. `pg` would send each as something else. */
export function flawOf(value: unknown): string | undefined {
  if (value === undefined) return 'undefined. Pass null for SQL NULL.'
  if (typeof value === 'function' || typeof value === 'symbol') return `a ${typeof value}, not a value.`
  if (value instanceof Promise) return 'a promise, not a value.'
  if (Fragment.is(value))
    return 'a piece of SQL, not a value. In the sql tag, use sql.join() for a list of them.'
  if (!Array.isArray(value)) return undefined
  for (const item of value) {
    const flaw = flawOf(item)
    if (flaw) return `an array with an item that is ${flaw}`
  }
  return undefined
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

/** A template's text is the same at every call, unless fragments are nested in it. */
const texts = new WeakMap<TemplateStringsArray, string>()

/** JavaScript reads `\d` as `d`, which would silently change a regular expression or a LIKE pattern. */
function dropsBackslash(raw: string): boolean {
  return raw.replace(/\\[\\`${'"nrtbfv0xu\n]/g, '').includes('\\')
}

function tag(strings: TemplateStringsArray, ...values: unknown[]): Sql {
  if (!Array.isArray(strings?.raw)) throw new TypeError('sql is a template tag: write sql`...`, not sql(...)')
  const known = texts.get(strings)
  if (
    known === undefined &&
    strings.raw.some((piece: string, at) => strings[at] === undefined || dropsBackslash(piece))
  ) {
    throw new TypeError('sql: the template has an invalid escape. Double its backslashes.')
  }
  values.forEach((value, index) => defined(value, () => `sql: value ${index + 1} of the template`))
  if (values.some((value) => Fragment.is(value))) return Fragment.weave(strings, values)
  const fragment = new Fragment(strings, values, known)
  if (known === undefined) texts.set(strings, fragment.text)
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
  return tag`${defined(JSON.stringify(value), what)}::jsonb`
}

/**
 * Builds a query whose interpolated values become parameters.
 *
 * @example
 * await db.query(sql`SELECT * FROM accounts WHERE id = ${id}`)
 */
export const sql: SqlTag = Object.assign(tag, { identifier, join, insert, set, json, raw })
