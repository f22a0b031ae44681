import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { readFile, rename, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { fileURLToPath } from 'node:url'
import pg from 'pg'
import { freePort } from '../../dev/port.js'
import { TYPESCRIPT_FLAGS } from '../support/child.js'
import { folderOf } from '../query/folder.js'
import { freshDatabase } from '../support/database.js'
import { until } from '../support/wait.js'
import { check, command, start } from './support.js'

const server = await freshDatabase()
const inProject = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url))

function node(args: string[], env = {}) {
  return spawnSync(process.execPath, [...TYPESCRIPT_FLAGS, ...args], {
    env: { ...process.env, ...env },
    encoding: 'utf8',
  })
}

/** Flags with which Node fails to find any module whose name matches. */
function hiding(pattern: RegExp) {
  const hook = `export const resolve = (name, context, next) => next(${pattern}.test(name) ? 'absent-' + name.length : name, context)`
  const url = (code) => `data:text/javascript,${encodeURIComponent(code)}`
  return ['--import', url(`import { register } from 'node:module'; register(${JSON.stringify(url(hook))})`)]
}

test('as a process, it connects by the environment and exits with its status', async (t) => {
  const folder = await folderOf(t, { 'good.sql': 'SELECT 1', 'bad.sql': 'SELECT nope' })
  const { host, port, user, password, database } = server.config
  const variables = { PGHOST: host, PGPORT: port, PGUSER: user, PGPASSWORD: password, PGDATABASE: database }
  const main = inProject('src/cli/main.ts')
  assert.equal(node([main, 'check', join(folder, 'good.sql')], variables).status, 0)
  const { status, stderr } = node([main, 'check', folder], { DATABASE_URL: server.url })
  assert.equal(status, 1)
  assert.match(stderr, /bad\.sql:1:8: column "nope"/)
  const { version } = JSON.parse(await readFile(inProject('package.json'), 'utf8'))
  assert.equal(node([main, '--version']).stdout, `${version}\n`)
})

test('without the parser it gives the install command, and still checks .sql files', async (t) => {
  const folder = await folderOf(t, {
    'a.ts': 'sql`SELECT 1`',
    'b.ts': 'sql`SELECT 2`',
    'c.sql': 'SELECT nope',
  })
  const { status, stderr } = node([
    ...hiding(/^@babel/),
    inProject('src/cli/main.ts'),
    'check',
    folder,
    '--url',
    server.url,
  ])
  assert.equal(status, 1)
  assert.match(stderr, /c\.sql:1:8: [^]*npm install --save-dev @babel\/parser/)
})

test('importing the library loads neither the command nor its parser', () => {
  assert.equal(node([...hiding(/^@babel|\/cli\//), inProject('src/index.ts')]).status, 0)
})

test('--help names every command and option', async () => {
  const { status, stdout } = await command('types', '--help')
  assert.equal(status, 0)
  for (const word of 'types check --out --camel-case --type --check --url --role --watch --version'.split(
    ' ',
  )) {
    assert.ok(stdout.includes(` ${word} `), word)
  }
})

test('bad arguments are refused by name, with no stack and no password', async (t) => {
  const folder = await folderOf(t, { 'a.sql': 'SELECT 1', 'empty/notes.txt': '' })
  const closed = `postgres://me:secret@127.0.0.1:${await freePort()}/db`
  for (const [args, message] of [
    [[], /name a command/],
    [['tipes'], /no command "tipes"/],
    [['check'], /at least one file/],
    [['check', folder, '--camelcase'], /--camelcase/],
    [['check', folder, '--out', 'a.ts'], /--out is an option of types/],
    [['check', folder, '--role', ''], /--role is empty/],
    [['check', join(folder, 'absent')], /no such file.*absent/],
    [['check', join(folder, 'empty')], /there is no \.sql/],
    [['check', join(folder, 'empty/notes.txt')], /notes\.txt is not a \.sql/],
    [['check', folder, '--url', closed], /cannot connect to PostgreSQL: .*ECONNREFUSED/],
    [['types', folder], /needs --out/],
    [['types', folder, '--out', join(folder, 'a.sql')], /name of a \.ts file/],
    [['types', folder, '--out', 'a.ts', '--type', 'int8'], /such as int8=number/],
    [['types', join(folder, 'empty'), '--out', 'a.ts'], /holds no \.sql file/],
  ] as const) {
    const { status, stderr } = await command(...args)
    assert.equal(status, 1)
    assert.match(stderr, message)
    assert.doesNotMatch(stderr, /secret|^\s+at /m)
  }
})

test('progress shows on a terminal only, and is cleared', async (t) => {
  const folder = await folderOf(t, { 'a.sql': 'SELECT 1', 'b.sql': 'SELECT 2' })
  for (const args of [['check'], ['types', '--out', join(folder, 'q.ts')]]) {
    const { output, status } = start([...args, folder, '--url', server.url], { isTTY: true })
    await status
    assert.ok(output.stderr.endsWith('Checking 2 files: 50%\r\x1b[K'))
    assert.equal((await command(...args, folder, '--url', server.url)).stderr, '')
  }
})

test('--watch runs again when a file is saved or added, and outlives an error', async (t) => {
  const folder = await folderOf(t, { 'a.sql': 'SELECT 1 AS first' })
  const out = join(folder, 'types', 'q.ts')
  const stop = new AbortController()
  const { output, status } = start(['types', folder, '--out', out, '--watch', '--url', server.url], {
    signal: stop.signal,
  })
  const written = (text) => until(async () => (await readFile(out, 'utf8').catch(() => '')).includes(text))
  try {
    await written('first: number')
    await writeFile(join(folder, 'a.sql'), 'SELECT nope')
    await until(() => output.stderr.includes('column "nope"'))
    await writeFile(join(folder, 'a.tmp'), 'SELECT 1 AS second')
    await rename(join(folder, 'a.tmp'), join(folder, 'a.sql'))
    await written('second: number')
    await writeFile(join(folder, 'b.sql'), 'SELECT 1 AS third')
    await written('third: number')
  } finally {
    stop.abort()
    await status
  }
})

test('a private part that pg lacks is named', async (t) => {
  const { prototype } = pg.Connection
  const { requestSsl } = prototype
  t.after(() => Object.assign(prototype, { requestSsl }))
  Object.assign(prototype, { requestSsl: undefined })
  const { status, stderr } = await check(t, server.url, { 'one.sql': 'SELECT 1' })
  assert.notEqual(status, 0)
  assert.match(stderr, /This version of pg lacks connection\.requestSsl/)
})
