import { readdir, readFile, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { QueryFileError, UnexpectedRowCount } from '../errors.js'
import { checkOptions, rules } from '../options.js'
import { runtimeOf, type Runtime } from '../session/runtime.js'
import { cursor } from './cursor.js'
import { shaped } from './shapes.js'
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

function camelCaseKeys(path: string, row: Row): Row {
  const entries = Object.entries(row).map(([key, value]): [string, unknown] => [
    key.replace(/(?<=[^_])_+([^_])/gu, (_, letter: string) => letter.toUpperCase()),
    value,
  ])
  const renamed = Object.fromEntries(entries)
  if (Object.keys(renamed).length === entries.length) return renamed
  const [clash] = entries.find(([key], index) => entries.findIndex(([other]) => other === key) !== index)!
  throw new QueryFileError(`${path}: two of its columns would both be named "${clash}". Give one an alias.`)
}

function valuesFor(path: string, { parameters }: SqlFile, args: unknown[]): unknown[] {
  const missing = (what: string): never => {
    throw new QueryFileError(`${path}: the parameter ${what} is missing. Pass null for SQL NULL.`)
  }
  if (typeof parameters !== 'number') {
    return parameters.map((name) => {
      const value = (args[0] as Row | null | undefined)?.[name]
      return value === undefined || typeof value === 'function' ? missing(`:${name}`) : value
    })
  }
  if (parameters > 0 && args.length > parameters) {
    throw new QueryFileError(`${path}: it takes ${parameters} arguments, and was given ${args.length}.`)
  }
  return Array.from({ length: parameters }, (_, at) =>
    args[at] === undefined ? missing(`$${at + 1}`) : args[at],
  )
}

function toFunction(runtime: Runtime, path: string, file: SqlFile, camelCase: boolean): unknown {
  const { text, returns } = file
  const rename = (row: Row): Row => camelCaseKeys(path, row)
  if (returns === 'cursor') {
    return (...args: unknown[]): AsyncIterable<Row> => {
      const rows = cursor<Row>(runtime, { text, values: valuesFor(path, file, args) })
      if (!camelCase) return rows
      return {
        async *[Symbol.asyncIterator](): AsyncIterator<Row> {
          for await (const row of rows) yield rename(row)
        },
      }
    }
  }
  return async (...args: unknown[]): Promise<unknown> => {
    try {
      const result = await shaped<Row | Row[] | null>(runtime, returns, text, valuesFor(path, file, args))
      if (!camelCase || result === null) return result
      return Array.isArray(result) ? result.map(rename) : rename(result)
    } catch (error) {
      throw error instanceof UnexpectedRowCount ? new UnexpectedRowCount(`${path}: ${error.message}`) : error
    }
  }
}

async function loadFolder(runtime: Runtime, folder: string, camelCase: boolean): Promise<Row | undefined> {
  const found = new Map<string, { path: string; value: unknown }>()
  for (const entry of (await readdir(folder)).sort()) {
    if (entry.startsWith('.')) continue
    const path = join(folder, entry)
    let value: unknown
    if ((await stat(path)).isDirectory()) value = await loadFolder(runtime, path, camelCase)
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
  const queries = await loadFolder(runtime, path, options?.camelCase ?? false)
  if (!queries) throw new QueryFileError(`${path}: the folder holds no .sql file.`)
  return queries
}
