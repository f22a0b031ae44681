import { execFile } from 'node:child_process'
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { root } from '../../dev/entry-points.js'

export { root }

export const readJson = (path) => JSON.parse(readFileSync(join(root, path), 'utf8'))

/** Commits a row, rolls one back in an atomic, and prints what was stored. Valid JavaScript and TypeScript. */
export const TRANSACTION = `
async function main() {
  const db = createDatabase(process.env.DATABASE_URL)
  const table = sql.identifier('marks_' + process.pid)
  await db.run(async () => {
    await db.query(sql\`CREATE TABLE \${table} (name text)\`)
    await db.runTransaction(async () => {
      await db.query(sql\`INSERT INTO \${table} VALUES (\${'kept'})\`)
      await db.runAtomic(async () => {
        await db.query(sql\`INSERT INTO \${table} VALUES (\${'undone'})\`)
        throw new Error('undo')
      }).catch(() => {})
    })
    console.log((await db.query(sql\`TABLE \${table}\`)).rows.map((row) => row.name).join())
  })
  await db.end()
}
void main()
`

/** A folder outside the checkout, deleted when this process exits. */
export function scratchFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), 'pg-ambient-package-'))
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }))
  return folder
}

/** Runs a command with nothing in its environment that leads back to the checkout, and gives its output. */
export async function run(cwd: string, command: string, args: string[], extraEnv = {}): Promise<string> {
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^(NODE_PATH|NODE_TEST_CONTEXT|INIT_CWD|npm_(package_|config_local_prefix))/.test(name),
  )
  const env = { ...Object.fromEntries(inherited), ...extraEnv }
  try {
    return (await promisify(execFile)(command, args, { cwd, env, timeout: 600_000 })).stdout.trim()
  } catch (error) {
    throw new Error(`${error.message}\n${error.stdout}`, { cause: error })
  }
}

/** Makes an application in `folder` that has installed only `spec` and `pg`. */
export async function installConsumer(folder: string, spec: string, databaseUrl: string) {
  mkdirSync(folder, { recursive: true })
  const place = (name: string) => {
    mkdirSync(dirname(join(folder, name)), { recursive: true })
    return join(folder, name)
  }
  const write = (name: string, text: string) => writeFileSync(place(name), text)
  write('package.json', '{ "name": "consumer", "private": true }')
  const pg = `pg@${readJson('node_modules/pg/package.json').version}`
  await run(folder, 'npm', ['install', '--prefer-offline', '--no-audit', '--no-fund', spec, pg])
  return {
    folder,
    write,
    /** Adds packages that the checkout has installed in `from`, as if the application had installed them. */
    link(from: string, ...names: string[]) {
      for (const name of names)
        symlinkSync(join(root, from, 'node_modules', name), place(`node_modules/${name}`))
    },
    run: (command: string, ...args: string[]) => run(folder, command, args, { DATABASE_URL: databaseUrl }),
    node: (...args: string[]) => run(folder, process.execPath, args, { DATABASE_URL: databaseUrl }),
  }
}
