import { fileURLToPath } from 'node:url'
import { QueryFileError } from '../errors.js'
import { checkOptions, rules } from '../options.js'
import { runtimeOf, type Runtime } from '../session/runtime.js'
import { readFolder, type Folder } from './files/folder.js'
import { fileFunction } from './files/query-function.js'

export interface LoadQueriesOptions {
  /** Renames the rows' keys from `snake_case` to `camelCase`. Default false. */
  camelCase?: boolean | undefined
}

function toFunctions(runtime: Runtime, folder: Folder, camelCase: boolean): Record<string, unknown> {
  return Object.fromEntries(
    [...folder].map(([name, entry]): [string, unknown] => {
      if (entry instanceof Map) return [name, toFunctions(runtime, entry, camelCase)]
      if (entry.problems[0]) throw new QueryFileError(`${entry.path}: ${entry.problems[0].message}`)
      return [name, fileFunction(runtime, entry, camelCase)]
    }),
  )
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
  const files = await readFolder(path, (_path, message) => {
    throw new QueryFileError(message)
  })
  if (files.size === 0) throw new QueryFileError(`${path}: the folder holds no .sql file.`)
  return toFunctions(runtime, files, options?.camelCase ?? false)
}
