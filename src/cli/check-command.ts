import { readFile } from 'node:fs/promises'
import { SQL_EXTENSION } from '../query/files/folder.js'
import { HOLDS_CONTROL, parseSqlFile, type SqlFile } from '../query/files/sql-file.js'
import { split } from '../scanner/split.js'
import type { CheckOptions } from './arguments.js'
import { checkFile } from './check-file.js'
import { changesSchema } from './check-text.js'
import { CommandError } from './command-error.js'
import { findFiles } from './find-files.js'
import { counted, type Report } from './report.js'
import { Server } from './server.js'
import { checkTags } from './tags/check-tags.js'

/** A file that changes the schema may be a migration, which `loadQueries` never sees, and may have its own BEGIN. */
function allowingMigration(file: SqlFile): SqlFile {
  if (!split(file.source).spans.some(changesSchema)) return file
  return { ...file, problems: file.problems.filter(({ message }) => message !== HOLDS_CONTROL) }
}

export async function checkPaths(options: CheckOptions, report: Report): Promise<void> {
  const found = await findFiles(options.paths)
  // Files of SQL come first, as they can be checked even if the parser for the rest is missing.
  const paths = [true, false].flatMap((isSql) => found.filter((path) => SQL_EXTENSION.test(path) === isSql))
  if (paths.length === 0) {
    throw new CommandError(`there is no .sql, TypeScript or JavaScript file in ${options.paths.join(', ')}.`)
  }
  let [files, tags, unchecked] = [0, 0, 0]
  await Server.use(options, async (server) => {
    for (const [done, path] of paths.entries()) {
      report.progress(done, paths.length)
      const bytes = await readFile(path)
      if (SQL_EXTENSION.test(path)) {
        await checkFile(server, allowingMigration(parseSqlFile(path, bytes)), report, false)
        files++
      } else {
        const counts = await checkTags(server, path, bytes, report)
        tags += counts.checked
        unchecked += counts.unchecked
      }
    }
  })
  const rest = unchecked > 0 ? ` ${counted(unchecked, 'tag')} could not be checked.` : ''
  report.say(
    `Checked ${counted(files, 'SQL file')} and ${counted(tags, 'tag')}: ${counted(report.errors, 'error')}.${rest}`,
  )
}
