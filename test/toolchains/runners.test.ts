import assert from 'node:assert/strict'
import { describe, test } from 'node:test'
import { app, HERE, JEST, VITEST } from './app.js'

app.link(HERE, 'ts-jest', 'typescript', '@types/jest', 'sinon')

const REQUIRE = `require('pg-ambient'), require('pg-ambient/testing')`
const IMPORT = `await import('pg-ambient'), await import('pg-ambient/testing')`

/** Three programs: fakes that come after the library, before it, and not at all. Each ends on the real clock. */
function programs({ load, fake, advance, restore }) {
  const under = `try { await workload(${load}, ${advance}) } finally { ${restore} }; await workload(${load})`
  return {
    real: `await workload(${load})`,
    'loaded-first': `void [${load}]; ${fake}; ${under}`,
    'faked-first': `${fake}; ${under}`,
  }
}

function writeTests(folder, extension, head, bodies: Record<string, string>) {
  for (const [name, body] of Object.entries(bodies)) {
    app.write(
      `${folder}/${name}.test.${extension}`,
      `${head}\ntest('${name}', async () => { ${body} }, 120000)`,
    )
  }
  return Object.keys(bodies).length
}

async function assertPasses(count, ...command) {
  const { numPassedTests, numTotalTests } = JSON.parse(await app.node(...command))
  assert.deepEqual([numPassedTests, numTotalTests], [count, count])
}

/** Under Jest, what Node's own modules make belongs to another realm, and fails `instanceof`. */
const OTHER_REALM = `
  const { createDatabase, sql } = require('pg-ambient')
  const foreign = require('node:fs/promises').stat('.')
  expect(foreign instanceof Promise).toBe(false)
  const db = createDatabase()
  await expect(db.run(() => db.query(sql\`SELECT \${foreign}::text\`))).rejects.toThrow(/promise/)
  await expect(db.run(() => {}, foreign)).rejects.toThrow(/promise/)
  expect(() => createDatabase(foreign)).toThrow(TypeError)
  const outcome = db.run(() => db.runTransaction(() => require('node:fs/promises').stat('no such file')))
  await expect(outcome).rejects.toMatchObject({ code: 'ENOENT' })
  await db.end()`

describe('test runners', { concurrency: 2 }, () => {
  for (const [version, jest] of Object.entries(JEST)) {
    test(`Jest ${version} runs it with no configuration, and under its fake timers`, () => {
      const clock = { load: REQUIRE, advance: 'jest.advanceTimersByTime', restore: 'jest.useRealTimers()' }
      const count = writeTests(`jest${version}`, 'js', `const workload = require('../workload.cjs')`, {
        ...programs({ ...clock, fake: 'jest.useFakeTimers()' }),
        legacy: programs({ ...clock, fake: 'jest.useFakeTimers({ legacyFakeTimers: true })' })['faked-first'],
        realm: OTHER_REALM,
        compat: `expect(() => require('pg-ambient/compat').session).toThrow(require('pg-ambient').NoSessionAvailable)`,
      })
      return assertPasses(count, jest, '--json', '--runInBand', '--no-watchman', `jest${version}/`)
    })
  }

  test('Jest runs it as an ES module', () => {
    const head = `import workload from '../workload.cjs'`
    const count = writeTests('jest-esm', 'mjs', head, { real: `await workload(${IMPORT})` })
    return assertPasses(count, '--experimental-vm-modules', JEST[30], '--json', '--no-watchman', 'jest-esm/')
  })

  test('ts-jest checks its types and runs it', () => {
    const compilerOptions = { strict: true, target: 'es2022', module: 'commonjs', types: ['jest', 'node'] }
    app.write(
      'typed/tsconfig.json',
      JSON.stringify({ compilerOptions: { ...compilerOptions, rootDir: '.' } }),
    )
    app.write('typed/jest.config.json', '{ "preset": "ts-jest" }')
    const head = `
      import * as ambient from 'pg-ambient'
      import * as testing from 'pg-ambient/testing'
      // @ts-expect-error: the types are there
      void ambient.noSuchExport`
    const count = writeTests('typed', 'ts', head, {
      real: `await require('../workload.cjs')(ambient, testing)`,
    })
    return assertPasses(count, JEST[30], '--json', '--no-watchman', '--config', 'typed/jest.config.json')
  })

  test('Vitest runs it with no configuration, and under its fake timers', () => {
    const head = `
      import { createRequire } from 'node:module'
      import { expect, test, vi } from 'vitest'
      const require = createRequire(import.meta.url)
      const workload = require('../workload.cjs')`
    const clock = {
      fake: 'vi.useFakeTimers()',
      advance: 'vi.advanceTimersByTime',
      restore: 'vi.useRealTimers()',
    }
    const count = writeTests('vite', 'mjs', head, {
      ...programs({ load: IMPORT, ...clock }),
      instance: `
        expect((await import('pg-ambient')).sql).toBe(require('pg-ambient').sql)
        expect((await import('pg-ambient/compat')).default).toBe(require('pg-ambient/compat'))`,
    })
    return assertPasses(count, VITEST, 'run', '--reporter=json', 'vite/')
  })

  const PLAIN_NODE = {
    // Node's own sockets need `process.nextTick`, so plain `pg` cannot connect where sinon fakes that.
    sinon: {
      fake: `const clock = require('sinon').useFakeTimers({ toNotFake: ['nextTick'] })`,
      advance: '(millis) => clock.tick(millis)',
      restore: 'clock.restore()',
    },
    'node:test': {
      fake: `const clock = require('node:test').mock.timers; clock.enable()`,
      advance: '(millis) => clock.tick(millis)',
      restore: 'clock.reset()',
    },
  }
  for (const [fakes, clock] of Object.entries(PLAIN_NODE)) {
    for (const [order, body] of Object.entries(programs({ load: REQUIRE, ...clock })).slice(1)) {
      test(`it runs under the fake timers of ${fakes}, ${order}, and the process then exits`, async () => {
        const main = `(async () => { ${body}; console.log('done') })()`
        assert.equal(await app.node('-e', `const workload = require('./workload.cjs'); ${main}`), 'done')
      })
    }
  }

  test('an open connection serves transactions while sinon fakes process.nextTick too, as on plain pg', async () => {
    const program = `
      const db = require('pg-ambient').createDatabase({ connectionString: process.env.DATABASE_URL, max: 1 })
      const count = () => db.run(() => db.runTransaction(() => Promise.all([db.one('SELECT 1 n'), db.one('SELECT 2 n')])))
      ;(async () => {
        await count()
        const clock = require('sinon').useFakeTimers({ shouldClearNativeTimers: true })
        const rows = [await count(), await count()]
        clock.restore()
        console.log([...rows, await count()].flat().map(({ n }) => n).join(''))
        await db.end()
      })()`
    assert.equal(await app.node('-e', program), '121212')
  })
})
