import { isServerError, QueryFileError, UnexpectedRowCount } from '../../errors.js'
import type { Runtime } from '../../session/runtime.js'
import { warnOnce } from '../../warnings.js'
import { cursor } from '../cursor.js'
import { shaped } from '../shapes.js'
import { listItemsOf, warnOfCollections } from '../tag/lists.js'
import { valuesFor } from './arguments.js'
import { offsetOfPosition, placeOf } from './decode.js'
import type { FileQuery } from './file-query.js'
import { camelCaseKeys } from './names.js'
import type { SqlFile } from './sql-file.js'

type Row = Record<string, unknown>
type QueryFunction = (...args: unknown[]) => unknown

/** One error can reach several callers, as when their transaction fails to begin. It names one file only. */
const located = new WeakSet<Error>()

/** Adds the file, line and column to the message of PostgreSQL's error. Nothing else of it changes. */
function locate(error: unknown, { path, source }: SqlFile, query: FileQuery): unknown {
  if (!isServerError(error) || located.has(error) || Object.isFrozen(error)) return error
  located.add(error)
  const position = Number((error as { position?: string }).position)
  const at = position > 0 ? query.locate(offsetOfPosition(query.text, position)) : query.first
  const { line, column } = placeOf(source, Math.min(at, source.trimEnd().length))
  const { message, stack } = error
  error.message = `${message} (${path}:${line}:${column})`
  if (stack) error.stack = stack.replace(message, () => error.message)
  return error
}

/** Renames the keys of one result's rows, which all have the keys of the first. */
function camelCaser(where: string): (row: Row) => Row {
  let keys: string[] | undefined
  let names: string[]
  return (row) => {
    if (!keys) {
      const renamed = camelCaseKeys(Object.keys(row))
      if (renamed.clash) throw new QueryFileError(`${where}: ${renamed.clash}`)
      ;[keys, names] = [Object.keys(row), renamed.names]
    }
    return Object.fromEntries(keys.map((key, index) => [names[index]!, row[key]]))
  }
}

async function* renameEach(rows: AsyncIterable<Row>, where: string): AsyncGenerator<Row> {
  const rename = camelCaser(where)
  for await (const row of rows) yield rename(row)
}

/** Costs one promise a row, where a generator would take three. */
function catching(rows: AsyncIterator<Row>, onError: (error: unknown) => never): AsyncIterator<Row> {
  return { next: () => rows.next().catch(onError), return: () => rows.return!(undefined).catch(onError) }
}

function toFunction(
  runtime: Runtime,
  file: SqlFile,
  query: FileQuery,
  where: string,
  camelCase: boolean,
): QueryFunction {
  const { text, returns } = query
  const listItems = listItemsOf(text)
  const valuesOf = (args: unknown[]): unknown[] | undefined => {
    const values = valuesFor(where, query, args)
    if (values) warnOfCollections(where, values, () => listItems)
    return values
  }
  const rethrow = (error: unknown): never => {
    if (error instanceof UnexpectedRowCount) throw new UnexpectedRowCount(`${where}: ${error.message}`)
    throw locate(error, file, query)
  }

  if (returns === 'cursor') {
    return (...args): AsyncIterable<Row> => {
      const rows = cursor<Row>(runtime, { text, values: valuesOf(args) ?? [] })
      const open = (): AsyncIterator<Row> =>
        camelCase ? renameEach(rows, where) : rows[Symbol.asyncIterator]()
      return { [Symbol.asyncIterator]: () => catching(open(), rethrow) }
    }
  }
  return async (...args): Promise<unknown> => {
    try {
      const result = await shaped<Row | Row[] | null>(runtime, returns, text, valuesOf(args))
      if (!camelCase || result === null) return result
      const rename = camelCaser(where)
      return Array.isArray(result) ? result.map(rename) : rename(result)
    } catch (error) {
      return rethrow(error)
    }
  }
}

function wholeFunction(runtime: Runtime, file: SqlFile, camelCase: boolean): QueryFunction {
  const { path, whole, named, several } = file
  const advice = `${path}: it holds several queries. Call one of them: ${[...named.keys()].join(', ')}.`
  if (!whole) return () => Promise.reject(new QueryFileError(advice))
  const run = toFunction(runtime, file, whole, path, camelCase)
  if (!several) return run
  return (...args) => {
    warnOnce('SEVERAL_QUERIES', `${advice} This call runs them all.`)
    return run(...args)
  }
}

/** A file's function, with a property for each of its named queries. */
export function fileFunction(runtime: Runtime, file: SqlFile, camelCase: boolean): QueryFunction {
  const whole = wholeFunction(runtime, file, camelCase)
  for (const [name, query] of file.named) {
    const value = toFunction(runtime, file, query, `${file.path}, query ${name}`, camelCase)
    // Plain assignment would fail for a query called `name` or `length`.
    Object.defineProperty(whole, name, { value, enumerable: true, writable: true, configurable: true })
  }
  return whole
}
