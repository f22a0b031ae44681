import { readdir, readFile, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { codeOf, QueryFileError, UnexpectedRowCount } from '../errors.js'
import { checkOptions, rules } from '../options.js'
import { runtimeOf, type Runtime } from '../session/runtime.js'
import { cursor } from './cursor.js'
import { shaped } from './shapes.js'
import { flawOf } from './sql.js'
import { parseSqlFile, type SqlFile } from './sql-file.js'

export interface LoadQueriesOptions {
  /** Renames the rows' keys from `snake_case` to `camelCase`. Default false. */
  camelCase?: boolean | undefined
}

type Row = Record<string, unknown>

/** `get-user`, `get_user`, `GetUser` and `GET_USER` all give `getUser`. */
function functionName(file: string): string {
  const words = file
    .normalize()
    .split(/[-_.\s]+/)
    .filter(Boolean)
  return words
    .map((word) => (word === word.toUpperCase() ? word.toLowerCase() : word))
    .map((word, index) => (index === 0 ? word[0]!.toLowerCase() : word[0]!.toUpperCase()) + word.slice(1))
    .join('')
}

/** Renames the keys of one result's rows, which all have the keys of the first. */
function camelCaser(path: string): (row: Row) => Row {
  let keys: [from: string, to: string][] | undefined
  return (row) => {
    keys ??= camelCaseKeys(path, Object.keys(row))
    return Object.fromEntries(keys.map(([from, to]) => [to, row[from]]))
  }
}

function camelCaseKeys(path: string, keys: string[]): [from: string, to: string][] {
  const names = keys.map((key) =>
    (key === key.toUpperCase() ? key.toLowerCase() : key).replace(
      /(?<=[^_])_+([^_])/gu,
      (_, letter: string) => letter.toUpperCase(),
    ),
  )
  const clash = names.find((name, index) => names.indexOf(name) !== index)
  if (clash === undefined) return keys.map((key, index) => [key, names[index]!])
  throw new QueryFileError(`${path}: two of its columns would both be named "${clash}". Give one an alias.`)
}

function valuesFor(path: string, { parameters }: SqlFile, args: unknown[]): unknown[] | undefined {
  const checked = (parameter: string, value: unknown): unknown => {
    const flaw = value === undefined ? 'missing. Pass null for SQL NULL.' : flawOf(value)
    if (flaw) throw new QueryFileError(`${path}: the parameter ${parameter} is ${flaw}`)
    return value
  }
  if (parameters === 0) return undefined
  if (typeof parameters !== 'number') {
    const [given = {}] = args
    if (typeof given !== 'object' || given === null || Array.isArray(given)) {
      throw new QueryFileError(`${path}: it takes one object, { ${parameters.join(', ')} }.`)
    }
    return parameters.map((name) => checked(`:${name}`, (given as Row)[name]))
  }
  if (args.length > parameters) {
    throw new QueryFileError(`${path}: it was given ${args.length} arguments, and takes ${parameters}.`)
  }
  return Array.from({ length: parameters }, (_, at) => checked(`$${at + 1}`, args[at]))
}

function toFunction(runtime: Runtime, path: string, file: SqlFile, camelCase: boolean): unknown {
  const { text, returns } = file
  if (returns === 'cursor') {
    return (...args: unknown[]): AsyncIterable<Row> => {
      const rows = cursor<Row>(runtime, { text, values: valuesFor(path, file, args) ?? [] })
      if (!camelCase) return rows
      return {
        async *[Symbol.asyncIterator](): AsyncIterator<Row> {
          const rename = camelCaser(path)
          for await (const row of rows) yield rename(row)
        },
      }
    }
  }
  return async (...args: unknown[]): Promise<unknown> => {
    try {
      const result = await shaped<Row | Row[] | null>(runtime, returns, text, valuesFor(path, file, args))
      if (!camelCase || result === null) return result
      const rename = camelCaser(path)
      return Array.isArray(result) ? result.map(rename) : rename(result)
    } catch (error) {
      throw error instanceof UnexpectedRowCount ? new UnexpectedRowCount(`${path}: ${error.message}`) : error
    }
  }
}

function unlessDangling(error: unknown): undefined {
  if (codeOf(error) !== 'ENOENT') throw error
}

async function loadFolder(runtime: Runtime, folder: string, camelCase: boolean): Promise<Row | undefined> {
  const found = new Map<string, { path: string; value: unknown }>()
  for (const entry of (await readdir(folder)).sort()) {
    if (entry.startsWith('.')) continue
    const path = join(folder, entry)
    let value: unknown
    // A link that leads nowhere matters only if it is named like a query, and then reading it fails.
    if ((await stat(path).catch(unlessDangling))?.isDirectory())
      value = await loadFolder(runtime, path, camelCase)
    else if (/\.sql$/i.test(entry))
      value = toFunction(runtime, path, parseSqlFile(path, await readFile(path)), camelCase)
    if (!value) continue

    const name = functionName(entry.replace(/\.sql$/i, ''))
    const rival = found.get(name)?.path
    if (rival) throw new QueryFileError(`${rival} and ${path} would both be named "${name}". Rename one.`)
    // An object with a `then` cannot be the result of a promise.
    if (name === '' || name === 'then')
      throw new QueryFileError(`${path}: it cannot be named "${name}". Rename it.`)
    found.set(name, { path, value })
  }
  return found.size === 0
    ? undefined
    : Object.fromEntries([...found].map(([name, { value }]) => [name, value]))
}

export async function loadQueries(
  db: object,
  folder: string | URL,
  options?: LoadQueriesOptions,
): Promise<unknown> {
  const runtime = runtimeOf('loadQueries', db)
  checkOptions('loadQueries', options, { camelCase: rules.boolean })
  const path = folder instanceof URL ? fileURLToPath(folder) : folder
  if (typeof path !== 'string') throw new TypeError('loadQueries: the folder must be a path or a file URL')
  const queries = await loadFolder(runtime, path, options?.camelCase ?? false)
  if (!queries) throw new QueryFileError(`${path}: the folder holds no .sql file.`)
  return queries
}
