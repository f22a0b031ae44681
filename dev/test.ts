// npm test -- [files or folders] [flags of node --test]
import { existsSync, mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs'
import { availableParallelism, tmpdir } from 'node:os'
import { delimiter, join, relative, sep } from 'node:path'
import { scrubbedEnvironment } from './environment.js'
import { loaderFlags } from './loader-flags.js'
import { nativeFolder } from './native.js'
import { shareTemplate, startPostgres } from './postgres.js'
import { run } from './run.js'
import { groupFiles, writeEntries } from './test-processes.js'

/** These install packages of their own, whose code needs all of tsx to load. */
const OWN_PACKAGES = ['orms', 'frameworks', 'toolchains'].map((name) => join('test', name))
/** These need more than `npm ci` installs, and have scripts of their own. */
const SEPARATE_SUITES = [...OWN_PACKAGES, join('test', 'browser'), join('test', 'pgbouncer')]
/** A process spends most of its time waiting for PostgreSQL or a timer, so several share each core. */
const PROCESSES_AT_ONCE = Math.min(2 * availableParallelism() + 1, 8)
/**
 * The tests log in to the shared server thousands of times, and each backend maps the pages of the lock table that it
 * touches. That table still has room for 8,000 locks. Servers that tests start for themselves use SCRAM.
 */
const CHEAP_LOGINS = { plainPasswords: true, config: { max_locks_per_transaction: 16 } }
const FLAG_WITH_VALUE =
  /^--(import|require|test-(name-pattern|skip-pattern|reporter|reporter-destination|concurrency|timeout|shard))$/

function parseArguments(args: string[]): { flags: string[]; paths: string[] } {
  const flags: string[] = []
  const paths: string[] = []
  for (let arg = args.shift(); arg !== undefined; arg = args.shift()) {
    if (FLAG_WITH_VALUE.test(arg)) flags.push(`${arg}=${args.shift() ?? ''}`)
    else if (arg.startsWith('-')) flags.push(arg)
    else if (existsSync(arg)) paths.push(arg)
    else fail(`No such test file or folder: ${arg}`)
  }
  return { flags, paths }
}

function testFiles(path: string): string[] {
  if (!statSync(path).isDirectory()) return [path]
  return readdirSync(path, { withFileTypes: true }).flatMap((entry) => {
    const child = join(path, entry.name)
    if (entry.name === 'node_modules' || SEPARATE_SUITES.includes(child)) return []
    return entry.isDirectory() || entry.name.endsWith('.test.ts') ? testFiles(child) : []
  })
}

function fail(message: string): never {
  console.error(message)
  process.exit(2)
}

const { flags, paths } = parseArguments(process.argv.slice(2))
const files = (paths.length > 0 ? paths : ['test']).flatMap(testFiles)
if (files.length === 0) fail('Found no *.test.ts file')
if (!flags.some((flag) => flag.startsWith('--test-reporter='))) flags.push('--test-reporter=spec')

const env = scrubbedEnvironment()
if (env.TEST_PG && env.TEST_PG !== 'oldest') fail(`TEST_PG must be "oldest" or unset, not "${env.TEST_PG}"`)
env.NODE_PATH = [join(nativeFolder, 'node_modules'), env.NODE_PATH].filter(Boolean).join(delimiter)

const support = (name: string): string => new URL(`../test/support/${name}`, import.meta.url).href
const needsTsx = files.some((file) =>
  OWN_PACKAGES.some((suite) => relative('', file).startsWith(suite + sep)),
)
const loader = needsTsx ? [`--import=${import.meta.resolve('tsx')}`] : await loaderFlags()
const imports = [support('watchdog.ts')]
if (env.TEST_PG) imports.push(support('oldest-pg.ts'))

// Node 24 cannot pick tests out of a suite that is still loading.
const picksTests = flags.some((flag) => /^--test-(name-pattern|skip-pattern|only)/.test(flag))
const groups = needsTsx || picksTests ? files.map((file) => [file]) : groupFiles(files)

const template = await shareTemplate()
const server = env.TEST_DATABASE_URL ? undefined : await startPostgres(CHEAP_LOGINS)
const entries = mkdtempSync(join(tmpdir(), 'pg-ambient-tests-'))
try {
  process.exitCode = await run(
    process.execPath,
    [
      ...loader,
      ...imports.map((url) => `--import=${url}`),
      '--test',
      `--test-concurrency=${PROCESSES_AT_ONCE}`,
      ...flags,
      ...writeEntries(groups, entries),
    ],
    { ...env, ...template.env, TEST_DATABASE_URL: server?.url ?? env.TEST_DATABASE_URL },
  )
} finally {
  rmSync(entries, { recursive: true })
  await server?.stop()
  await template.remove()
}
