import { readdir, realpath, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { isFolder, SQL_EXTENSION } from '../query/files/folder.js'
import { CommandError } from './command-error.js'

const SOURCE_EXTENSION = /(?<!\.d)\.[cm]?[jt]sx?$/

/** The `.sql` and source files at or under `paths`, each once. `node_modules` and hidden names are skipped. */
export async function findFiles(paths: readonly string[]): Promise<string[]> {
  const found: string[] = []
  const seen = new Set<string>()
  const isWanted = (path: string): boolean => SQL_EXTENSION.test(path) || SOURCE_EXTENSION.test(path)
  const visit = async (path: string): Promise<void> => {
    const folder = await isFolder(path)
    if (!folder && !isWanted(path)) return
    // Links can lead to one place twice, or in a circle.
    const real = await realpath(path)
    if (seen.has(real)) return
    seen.add(real)
    if (!folder) return void found.push(path)
    for (const entry of (await readdir(path)).sort()) {
      if (!entry.startsWith('.') && entry !== 'node_modules') await visit(join(path, entry))
    }
  }
  for (const path of paths) {
    if (!(await stat(path)).isDirectory() && !isWanted(path) && !/\.d\.[cm]?ts$/.test(path)) {
      throw new CommandError(`${path} is not a .sql, TypeScript or JavaScript file.`)
    }
    await visit(path)
  }
  return found
}
