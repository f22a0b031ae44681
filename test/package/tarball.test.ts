import assert from 'node:assert/strict'
import { cpSync, existsSync, readdirSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { freshDatabase } from '../support/database.js'
import { ENTRY_POINTS, installConsumer, root, run, scratchFolder, TRANSACTION } from './consumer.js'

// The build and the install come before the first test, and the registry may be slow.
process.env.TEST_TIMEOUT_MILLIS ||= '600000'

const server = await freshDatabase()
const scratch = scratchFolder()
const tsc = join(root, 'node_modules/typescript/bin/tsc')

/** Packs a copy, so that the build leaves the checkout's `dist` alone. */
async function pack() {
  const copy = join(scratch, 'checkout')
  for (const name of [
    'src',
    'package.json',
    'tsconfig.json',
    'tsconfig.build.json',
    'README.md',
    'LICENSE',
  ]) {
    cpSync(join(root, name), join(copy, name), { recursive: true })
  }
  symlinkSync(join(root, 'node_modules'), join(copy, 'node_modules'))
  await run(copy, 'npm', ['pack', '--ignore-scripts=false'])
  return join(
    copy,
    readdirSync(copy).find((name) => name.endsWith('.tgz'))!,
  )
}

const app = await installConsumer(join(scratch, 'app'), await pack(), server.url)

function compile(files, compilerOptions) {
  const options = { strict: true, target: 'es2022', module: 'nodenext', types: ['node'], ...compilerOptions }
  app.write('tsconfig.json', JSON.stringify({ files, compilerOptions: options }))
  return app.node(tsc)
}

test('the package holds the build, its licence and its README, and brings no framework', () => {
  const installed = (name) => join(app.folder, 'node_modules', name)
  assert.deepEqual(readdirSync(installed('pg-ambient')).sort(), [
    'LICENSE',
    'README.md',
    'dist',
    'package.json',
  ])
  assert.deepEqual(['express', 'koa', 'fastify'].map(installed).filter(existsSync), [])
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
  await compile(['typed.mts', 'typed.cts'], { skipLibCheck: false })
  assert.equal(await app.node('typed.mjs'), 'kept')
  assert.equal(await app.node('typed.cjs'), 'kept')
})

test('every entry point has declarations', async () => {
  app.write(
    'entries.mts',
    ENTRY_POINTS.map((name, index) => `export * as e${index} from '${name}'\n`).join(''),
  )
  assert.equal(await compile(['entries.mts'], { skipLibCheck: true, noEmit: true }), '')
})

for (const name of ENTRY_POINTS) {
  test(`${name} gives the same exports to import and require, without loading node:domain`, async () => {
    app.write(
      'load.cjs',
      `const assert = require('node:assert/strict')
      const required = require('${name}')
      import('${name}').then((imported) => {
        for (const key of Object.keys(imported)) {
          if (typeof imported[key] === 'function' && key !== 'default' && key !== 'module.exports') {
            assert.equal(required[key], imported[key], key)
          }
        }
        assert.equal(require('node:events').usingDomains, false)
        console.log(Object.keys(imported).length)
      })`,
    )
    assert.ok(Number(await app.node('load.cjs')) > 0)
  })
}
