import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, test } from 'node:test'
import { root } from '../package/consumer.js'
import { app, HERE, JEST, server, VITEST } from './app.js'

app.link(HERE, '@electric-sql')
await server.admin('CREATE TABLE accounts (name text PRIMARY KEY)')

/** Writes the files that a section of docs/testing.md shows into `folder`. Each starts with its name. */
function copyRecipe(heading, folder, type) {
  const sections = readFileSync(join(root, 'docs/testing.md'), 'utf8').split(/^## /m)
  const section = sections.find((text) => text.startsWith(heading))!
  for (const [, code, name] of section.matchAll(/^```js\n(\/\/ (\S+)\n[^]*?)^```/gm)) {
    app.write(`${folder}/${name}`, code)
  }
  app.write(`${folder}/package.json`, JSON.stringify({ type }))
}

/** Two files of two tests. Each test commits the same row as the one before it, and sees no other. */
function writeTests(folder, head) {
  for (const file of ['first', 'second']) {
    app.write(
      `${folder}/${file}.test.js`,
      `${head}
      test.each([1, 2])('opens an account', () => db.run(async () => {
        await db.runTransaction(() => db.query('INSERT INTO accounts VALUES ($1)', ['${folder} ${file}']))
        expect(await db.any('TABLE accounts')).toEqual([{ name: '${folder} ${file}' }])
      }), 60000)`,
    )
  }
}

async function assertSandboxed(...command) {
  assert.equal(JSON.parse(await app.node(...command)).numPassedTests, 4)
  assert.deepEqual(await server.admin('TABLE accounts'), [])
}

describe('the recipes of docs/testing.md', { concurrency: 2 }, () => {
  for (const [version, jest] of Object.entries(JEST)) {
    test(`Jest ${version} puts every test in a sandbox, under fake timers too`, () => {
      const folder = `jest${version}`
      copyRecipe('Jest', folder, 'commonjs')
      app.write(`${folder}/db.js`, `exports.db = require('pg-ambient').createDatabase()`)
      writeTests(folder, `const { db } = require('./db.js'); jest.useFakeTimers()`)
      return assertSandboxed(jest, '--json', '--no-watchman', '--config', `${folder}/jest.config.js`)
    })
  }

  test('Vitest puts every test in a sandbox, under fake timers too', () => {
    copyRecipe('Vitest', 'vite', 'module')
    app.write('vite/db.js', `import { createDatabase } from 'pg-ambient'; export const db = createDatabase()`)
    writeTests(
      'vite',
      `import { expect, test, vi } from 'vitest'; import { db } from './db.js'; vi.useFakeTimers()`,
    )
    return assertSandboxed(VITEST, 'run', '--reporter=json', '--root', 'vite')
  })

  test('PGlite does what the manual says of it, and the process then exits', async () => {
    copyRecipe('PGlite', 'pglite', 'module')
    app.write(
      'pglite/main.js',
      `import assert from 'node:assert/strict'
      import { sandbox } from 'pg-ambient/testing'
      import { db, stop } from './pglite.js'
      const insert = (n) => db.query('INSERT INTO marks VALUES ($1)', [n])
      await db.run(async () => {
        assert.match((await db.one('SELECT version()')).version, /PGlite/)
        await db.query('CREATE TABLE marks (n int PRIMARY KEY); CREATE ROLE tenant')
        await db.runTransaction(async () => {
          await Promise.all([insert(1), insert(2)])
          await assert.rejects(db.runAtomic(() => insert(1)), { code: '23505' })
        })
        await assert.rejects(db.runTransaction(() => Promise.all([insert(3), insert(1), insert(4)])))
        const seen = []
        for await (const { n } of db.cursor('TABLE marks')) seen.push(n)
        assert.deepEqual(seen, [1, 2])
        await assert.rejects(db.listen('channel', () => {}))
      })
      const who = () => db.one("SELECT current_user AS role, current_setting('app.id') AS id")
      assert.deepEqual(await db.run(who, { settings: { role: 'tenant', 'app.id': '7' } }), { role: 'tenant', id: '7' })
      const box = await sandbox(db)
      await db.run(() => db.runTransaction(() => insert(5)))
      await box.rollback()
      console.log((await db.run(() => db.copyTo('COPY marks TO STDOUT').toArray())).join('').trim())
      await stop()`,
    )
    assert.equal(await app.node('pglite/main.js'), '1\n2')
  })
})
