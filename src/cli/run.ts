import { codeOf } from '../errors.js'
import { SQL_EXTENSION } from '../query/files/folder.js'
import { HELP, readArguments, type CheckOptions, type TypesOptions } from './arguments.js'
import { checkPaths } from './check-command.js'
import { CommandError } from './command-error.js'
import { Report, type Output } from './report.js'
import { writeTypes } from './types/command.js'
import { watch } from './watch.js'

export interface Environment {
  readonly stdout: Output
  readonly stderr: Output
  version(): string
  /** Ends `--watch`. */
  readonly signal?: AbortSignal
}

async function runOnce(options: TypesOptions | CheckOptions, report: Report): Promise<void> {
  try {
    await (options.command === 'types' ? writeTypes(options, report) : checkPaths(options, report))
  } catch (error) {
    if (!(error instanceof Error)) throw error
    // The system's and the server's errors have a code, and `pg` tells of a lost link by a plain Error.
    const expected = error instanceof CommandError || codeOf(error) !== undefined || error.name === 'Error'
    report.failure(expected ? error.message : (error.stack ?? error.message))
  }
}

/** Runs the `pg-ambient` command, and gives its exit status. */
export async function run(args: string[], environment: Environment): Promise<number> {
  const { stdout, stderr, signal } = environment
  const report = new Report(stdout, stderr)
  let options: ReturnType<typeof readArguments>
  try {
    options = readArguments(args)
  } catch (error) {
    report.failure(`${(error as Error).message}\nSee pg-ambient --help.`)
    return 1
  }

  if (options.command === 'help') report.say(HELP)
  else if (options.command === 'version') report.say(environment.version())
  else if (!options.watch) await runOnce(options, report)
  else {
    const watched = options
    const matters = (path: string): boolean => watched.command === 'check' || SQL_EXTENSION.test(path)
    const again = async (): Promise<void> => {
      await runOnce(watched, new Report(stdout, stderr))
      report.say('Watching for changes.')
    }
    await watch(watched.paths, matters, again, signal)
  }
  return report.errors > 0 ? 1 : 0
}
