// Runs in a process of its own, since it raises the time limit.
import assert from 'node:assert/strict'
import { cpSync, existsSync, readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { test } from 'node:test'
import { ENTRY_POINTS, manifestFields } from '../../dev/entry-points.js'
import { freshDatabase } from '../support/database.js'
import { installConsumer, readJson, root, scratchFolder, TRANSACTION } from './consumer.js'
import { tarball } from './pack.js'

// The build and the install come before the first test, and the registry may be slow.
process.env.TEST_TIMEOUT_MILLIS ||= '600000'

const server = await freshDatabase()
const scratch = scratchFolder()
const tsc = join(root, 'node_modules/typescript/bin/tsc')

const app = await installConsumer(join(scratch, 'app'), await tarball(), server.url)

function compile(files, compilerOptions) {
  const options = { strict: true, target: 'es2022', module: 'nodenext', types: ['node'], ...compilerOptions }
  app.write('tsconfig.json', JSON.stringify({ files, compilerOptions: options }))
  return app.node(tsc)
}

const installed = (...path) => join(app.folder, 'node_modules', ...path)
const peers = Object.keys(readJson('package.json').peerDependenciesMeta)
const broughtPeers = peers.filter((name) => existsSync(installed(name)))

// Every other entry point must load with no optional peer, and these tests have none until the last of them.
const NEEDS = { 'pg-ambient/compat/bluebird': ['bluebird'], 'pg-ambient/nest': ['@nestjs', 'rxjs'] }

test('package.json names the entry points that tsconfig.json lists. If not, run "npm run exports"', () => {
  const { exports, typesVersions } = readJson('package.json')
  assert.equal(JSON.stringify({ exports, typesVersions }), JSON.stringify(manifestFields()))
})

test('the package holds the build, its sources, its licence and its docs, and brings no optional peer', () => {
  const top = ['LICENSE', 'README.md', 'dist', 'docs', 'package.json', 'src']
  assert.deepEqual(readdirSync(installed('pg-ambient')).sort(), top)
  assert.deepEqual(readdirSync(installed('pg-ambient/docs')), readdirSync(join(root, 'docs')))
  assert.deepEqual(broughtPeers, [])
})

test('every compiled file has a map that leads to a source in the package', () => {
  const dist = installed('pg-ambient/dist')
  const compiled = readdirSync(dist, { recursive: true }).filter((name) => /\.(js|d\.ts)$/.test(name))
  assert.notEqual(compiled.length, 0)
  for (const name of compiled) {
    const [source] = JSON.parse(readFileSync(join(dist, `${name}.map`), 'utf8')).sources
    assert.ok(existsSync(join(dist, dirname(name), source)), name)
  }
})

test('with source maps on, a stack names the TypeScript source', async () => {
  const program = `try { require('pg-ambient').createDatabase(1) } catch (error) { console.log(error.stack) }`
  assert.match(await app.node('--enable-source-maps', '-e', program), /pg-ambient.src.database\.ts:\d+/)
})

test('a transaction runs from ESM', async () => {
  app.write('esm.mjs', `import { createDatabase, sql } from 'pg-ambient'\n${TRANSACTION}`)
  assert.equal(await app.node('esm.mjs'), 'kept')
})

test('a transaction runs from CommonJS', async () => {
  app.write('common.cjs', `const { createDatabase, sql } = require('pg-ambient')\n${TRANSACTION}`)
  assert.equal(await app.node('common.cjs'), 'kept')
})

test('a transaction compiles with tsc, declarations checked too, and runs in both module formats', async () => {
  const source = `
    import { createDatabase, sql, type Database } from 'pg-ambient'
    export * as compat from 'pg-ambient/compat'
    export * as testing from 'pg-ambient/testing'
    export async function typesAreKept(db: Database) {
      const double = db.transaction(async (n: number) => n * 2)
      // @ts-expect-error: the wrapper takes what its function takes
      await double('1')
      // @ts-expect-error: results have pg's types
      return (await db.query('SELECT 1')).noSuchField
    }
    ${TRANSACTION}`
  app.write('typed.mts', source)
  app.write('typed.cts', source)
  await compile(['typed.mts', 'typed.cts'], { skipLibCheck: false, skipDefaultLibCheck: true })
  assert.equal(await app.node('typed.mjs'), 'kept')
  assert.equal(await app.node('typed.cjs'), 'kept')
})

test("two installed copies leave each other's values, sessions and transactions whole", async () => {
  cpSync(installed('pg-ambient'), installed('other/node_modules/pg-ambient'), { recursive: true })
  app.write(
    'node_modules/other/index.js',
    `module.exports = { ...require('pg-ambient'), ...require('pg-ambient/testing') }`,
  )
  cpSync(join(root, 'test/package/two-copies.cjs'), join(app.folder, 'two-copies.cjs'))
  assert.equal(await app.node('two-copies.cjs'), 'done')
})

test('the pg-ambient command is installed, and knows its version', async () => {
  assert.equal(await app.run(installed('.bin/pg-ambient'), '--version'), readJson('package.json').version)
})

const COMPAT = `
  const log = [process.getBuiltinModule('node:events').usingDomains]
  try { db.session } catch (error) { log.push(error instanceof NoSessionAvailable) }
  const d = process.getBuiltinModule('node:domain').create()
  const connection = { query: (text, done) => done(void log.push(text)) }
  db.install(d, () => ({ connection, release() {} }))
  d.run(transaction(() => log.push(typeof db.session.assign))).then(() => console.log(log.join()))`

for (const [type, load] of [
  ['commonjs', `const db = require('pg-ambient/compat'), { transaction, NoSessionAvailable } = db`],
  ['module', `import db, { transaction, NoSessionAvailable } from 'pg-ambient/compat'`],
]) {
  test(`compat works from ${type} code, and leaves loading node:domain to the user`, async () => {
    const printed = await app.node(`--input-type=${type}`, '-e', load + COMPAT)
    assert.equal(printed, 'false,true,BEGIN,function,COMMIT')
  })
}

/** Gives the names that `import` finds in each entry point, having checked that `require` gives the same values. */
async function exportsOf(entries) {
  app.write(
    'load.cjs',
    `const assert = require('node:assert/strict')
    Promise.all(${JSON.stringify(entries.map(({ name }) => name))}.map(async (name) => {
      const { 'module.exports': whole, ...imported } = await import(name)
      const required = require(name)
      if (whole) assert.equal(required, imported.default)
      for (const key of Object.keys(imported)) assert.equal(required[key], imported[key], key)
      assert.equal(require('node:events').usingDomains, false)
      return Object.keys(imported)
    })).then((names) => console.log(JSON.stringify(names)))`,
  )
  return JSON.parse(await app.node('--no-experimental-require-module', 'load.cjs'))
}

const sourceExportsOf = (entries) =>
  Promise.all(entries.map(async ({ name }) => Object.keys(await import(name))))

test('import and require give one instance, with every export of the source, and load no optional peer', async () => {
  const entries = ENTRY_POINTS.filter(({ name }) => !NEEDS[name])
  assert.deepEqual(await exportsOf(entries), await sourceExportsOf(entries))
})

test('an entry point that needs a peer names it, and loads once it is there', async () => {
  const entries = ENTRY_POINTS.filter(({ name }) => NEEDS[name])
  for (const { name } of entries) {
    const missing = new RegExp(`Cannot find module '(${NEEDS[name].join('|')})`)
    await assert.rejects(app.node('-e', `require('${name}')`), missing)
    app.link('.', ...NEEDS[name])
  }
  assert.deepEqual(await exportsOf(entries), await sourceExportsOf(entries))
})
