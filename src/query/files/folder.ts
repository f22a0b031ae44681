import { readdir, readFile, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { codeOf } from '../../errors.js'
import { functionName, isUsableName } from './names.js'
import { parseSqlFile, type SqlFile } from './sql-file.js'

/** A folder's files and subfolders, by the names that they have in JavaScript. */
export type Folder = Map<string, SqlFile | Folder>

/** Hears of a file or folder whose name cannot be used. The message names it. */
export type BadName = (path: string, message: string) => void

export const SQL_EXTENSION = /\.sql$/i

function unlessDangling(error: unknown): undefined {
  if (codeOf(error) !== 'ENOENT') throw error
}

/** A link that leads nowhere matters only if it is named like a query, and then reading it fails. */
export async function isFolder(path: string): Promise<boolean> {
  return (await stat(path).catch(unlessDangling))?.isDirectory() ?? false
}

/** Reads every `.sql` file under `path`. Names that start with a dot, and folders with no query, are left out. */
export async function readFolder(path: string, onBadName: BadName): Promise<Folder> {
  const folder: Folder = new Map()
  const paths = new Map<string, string>()
  for (const entry of (await readdir(path)).sort()) {
    if (entry.startsWith('.')) continue
    const child = join(path, entry)
    let found: SqlFile | Folder | undefined
    if (await isFolder(child)) found = await readFolder(child, onBadName)
    else if (SQL_EXTENSION.test(entry)) found = parseSqlFile(child, await readFile(child))
    if (!found || (found instanceof Map && found.size === 0)) continue

    const name = functionName(entry.replace(SQL_EXTENSION, ''))
    const rival = paths.get(name)
    if (rival) onBadName(child, `${rival} and ${child} would both be named "${name}". Rename one.`)
    else if (!isUsableName(name)) onBadName(child, `${child}: it cannot be named "${name}". Rename it.`)
    paths.set(name, child)
    // A file that lost its name is still kept, so that its SQL is checked too.
    folder.set(rival ? child : name, found)
  }
  return folder
}
