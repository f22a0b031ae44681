import { parseArgs } from 'node:util'

interface CommonOptions {
  readonly url: string | undefined
  readonly role: string | undefined
  readonly watch: boolean
}

export interface TypesOptions extends CommonOptions {
  readonly command: 'types'
  readonly paths: [folder: string]
  readonly out: string
  readonly camelCase: boolean
  readonly check: boolean
  readonly types: [postgres: string, typescript: string][]
}

export interface CheckOptions extends CommonOptions {
  readonly command: 'check'
  readonly paths: string[]
}

export const HELP = `Has PostgreSQL check your SQL, without running it.

Usage:
  pg-ambient types <folder> --out <file>   Write the types of a folder's .sql files, for loadQueries<Queries>
  pg-ambient check <paths...>              Check .sql files, and sql tags in TypeScript and JavaScript

Options of types:
  --out <file>         The TypeScript file to write
  --camel-case         Name the columns as loadQueries does with camelCase: true
  --type <name=type>   The type that your own parser gives, such as int8=number. May be repeated
  --check              Write nothing, and fail if the file is out of date

Options of both:
  --url <url>          The database. Default: DATABASE_URL, then the PG* variables
  --role <role>        Check as this role, with its grants
  --watch              Run again whenever a file changes
  -h, --help           Show this text
  -v, --version        Show the version

Errors go to standard error as file:line:column: message. If there are any, the exit status is 1.`

const OPTIONS = {
  out: { type: 'string' },
  'camel-case': { type: 'boolean' },
  type: { type: 'string', multiple: true },
  check: { type: 'boolean' },
  url: { type: 'string' },
  role: { type: 'string' },
  watch: { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
  version: { type: 'boolean', short: 'v' },
} as const

function readOverride(given: string): [string, string] {
  const [, name, type] = /^\s*([^=]*[^=\s])\s*=\s*(\S.*)$/.exec(given) ?? []
  if (!name || !type)
    throw new TypeError(`--type takes a name and a type, such as int8=number, not "${given}".`)
  return [name, type.trim()]
}

/** Throws a TypeError that names an unknown option or a bad value. */
export function readArguments(
  args: string[],
): TypesOptions | CheckOptions | { command: 'help' } | { command: 'version' } {
  const { values, positionals } = parseArgs({ args, options: OPTIONS, allowPositionals: true })
  const [command, ...paths] = positionals
  if (values.help || command === 'help') return { command: 'help' }
  if (values.version) return { command: 'version' }
  // An unset shell variable must not send the command to another database, or have it check as another role.
  const empty = Object.entries(values).find(([, value]) => value === '')
  if (empty) throw new TypeError(`--${empty[0]} is empty.`)
  const common = { url: values.url, role: values.role, watch: values.watch ?? false }

  if (command === 'check') {
    const misplaced = ['out', 'camel-case', 'type', 'check'].find((name) => name in values)
    if (misplaced) throw new TypeError(`--${misplaced} is an option of types, not of check.`)
    if (paths.length === 0) throw new TypeError('check needs at least one file or folder.')
    return { command, paths, ...common }
  }
  if (command !== 'types')
    throw new TypeError(
      `${command ? `there is no command "${command}"` : 'name a command'}: use types or check.`,
    )
  if (paths.length !== 1) throw new TypeError('types needs exactly one folder.')
  if (!values.out || !/\.[cm]?tsx?$/.test(values.out))
    throw new TypeError('types needs --out, with the name of a .ts file.')
  return {
    command,
    paths: [paths[0]!],
    out: values.out,
    camelCase: values['camel-case'] ?? false,
    check: values.check ?? false,
    types: (values.type ?? []).map(readOverride),
    ...common,
  }
}
