import assert from 'node:assert/strict'
import { copyFileSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, test } from 'node:test'
import { build } from 'esbuild'
import { ENTRY_POINTS } from '../../dev/entry-points.js'
import { run, scratchFolder, TRANSACTION } from '../package/consumer.js'
import { tarball } from '../package/pack.js'
import { app, server, tool } from './app.js'

app.link(
  '.',
  'bluebird',
  '@nestjs',
  'rxjs',
  'hono',
  'fastify',
  '@types/bluebird',
  '@types/express',
  '@types/koa',
)

/** Runs the workload, having checked that `import` and the `require` of another file give one instance. */
app.write('required.cjs', `module.exports = [require('pg-ambient'), require('pg-ambient/compat')]`)
app.write(
  'main.mjs',
  `import assert from 'node:assert'
  import * as ambient from 'pg-ambient'
  import compat from 'pg-ambient/compat'
  import * as testing from 'pg-ambient/testing'
  import required from './required.cjs'
  import workload from './workload.cjs'
  assert.equal(required[0].createDatabase, ambient.createDatabase)
  assert.equal(required[1], compat)
  assert.throws(() => required[1].session, ambient.NoSessionAvailable)
  workload(ambient, testing).then(() => console.log('done'))`,
)
app.write('transaction.mjs', `import { createDatabase, sql } from 'pg-ambient'\n${TRANSACTION}`)

async function bundle(entry, outfile, options) {
  const { warnings } = await build({
    ...{ absWorkingDir: app.folder, entryPoints: [entry], outfile },
    ...{ bundle: true, platform: 'node', logLevel: 'silent', ...options },
  })
  assert.deepEqual(warnings, [])
}

/** Runs a bundle where there is no node_modules to fall back on. */
function runAlone(name) {
  const folder = scratchFolder()
  copyFileSync(join(app.folder, name), join(folder, name))
  return run(folder, process.execPath, [name], { DATABASE_URL: server.url })
}

describe('esbuild', () => {
  const DEPENDENCIES = ['pg', 'pg-copy-streams', 'debug']

  test('makes a CommonJS bundle, minified too', async () => {
    await bundle('main.mjs', 'bundle.cjs', { format: 'cjs', minify: true })
    assert.equal(await runAlone('bundle.cjs'), 'done')
  })

  test('makes an ES bundle, with the banner that pg needs', async () => {
    const js = `import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);`
    await bundle('main.mjs', 'bundle.mjs', { format: 'esm', banner: { js } })
    assert.equal(await runAlone('bundle.mjs'), 'done')
  })

  test('bundles every entry point from the ES build alone', async () => {
    app.write(
      'all.mjs',
      ENTRY_POINTS.map(({ name }, index) => `export * as entry${index} from '${name}'`).join('\n'),
    )
    const external = [...DEPENDENCIES, '@nestjs/*', 'rxjs', 'bluebird']
    await bundle('all.mjs', 'all-bundled.mjs', { format: 'esm', external })
    assert.doesNotMatch(readFileSync(join(app.folder, 'all-bundled.mjs'), 'utf8'), /dist\/cjs/)
    await app.node('all-bundled.mjs')
  })

  for (const [what, options] of Object.entries({
    'its dependencies': { external: DEPENDENCIES },
    'every package': { packages: 'external' },
  })) {
    test(`makes an ES bundle with no banner and ${what} external`, async () => {
      await bundle('transaction.mjs', 'external.mjs', { format: 'esm', ...options })
      assert.equal(await app.node('external.mjs'), 'kept')
    })
  }
})

describe('tsc', { concurrency: 2 }, () => {
  const SOURCE = `
    import { createDatabase, sql, type Database } from 'pg-ambient'
    import legacy, { NoSessionAvailable } from 'pg-ambient/compat/bluebird'
    ${ENTRY_POINTS.map(({ name }, index) => `export type * as entry${index} from '${name}'`).join('\n')}
    export async function typesAreKept(db: Database, error: NoSessionAvailable) {
      // @ts-expect-error: the wrapper takes what its function takes
      await db.transaction(async (n: number) => n * 2)('1')
      // @ts-expect-error: the result is a number
      await legacy.atomic(() => ({ n: 1 }))().get('n').then((n: string) => n)
      return [legacy.session.assign, error.code]
    }
    if (typeof legacy.install !== 'function') throw new Error('The default export is not what its type says')
    ${TRANSACTION}`

  for (const [moduleResolution, module, extensions] of [
    ['node10', 'commonjs', ['']],
    ['node16', 'node16', ['c', 'm']],
    ['nodenext', 'nodenext', ['c', 'm']],
    ['bundler', 'preserve', ['m']],
  ] as const) {
    test(`checks every entry point's declarations under ${moduleResolution}, and the result runs`, async () => {
      const files = extensions.map((letter) => `main.${letter}ts`)
      for (const file of files) app.write(`${moduleResolution}/${file}`, SOURCE)
      const compilerOptions = {
        ...{ strict: true, target: 'es2022', types: ['node'], skipLibCheck: false },
        ...{ module, moduleResolution, ignoreDeprecations: '6.0' },
      }
      app.write(`${moduleResolution}/tsconfig.json`, JSON.stringify({ files, compilerOptions }))
      await app.node(tool('typescript/bin/tsc'), '-p', moduleResolution).catch(({ message }) => {
        // The linked frameworks lie outside the project, and some have errors in their own declarations.
        const errors = message.split('\n').filter((line) => /error TS\d+/.test(line))
        assert.ok(errors.length > 0 && errors.every((line) => line.startsWith('../')), message)
      })
      for (const letter of extensions)
        assert.equal(await app.node(`${moduleResolution}/main.${letter}js`), 'kept')
    })
  }
})

describe('Bun', () => {
  // The binary comes in a package for each platform.
  const bun = tool(`@oven/${readdirSync(tool('@oven'))[0]}/bin/bun`)

  test('runs it, as one instance for import and require', async () => {
    assert.equal(await app.run(bun, 'main.mjs'), 'done')
  })

  test('serves pg-ambient/fetch, with each request in its own session and transaction', async () => {
    await server.admin('CREATE TABLE visits (tenant text)')
    app.write(
      'serve.mjs',
      `import { createDatabase } from 'pg-ambient'
      import { session, transactional } from 'pg-ambient/fetch'
      const db = createDatabase()
      const tenantOf = (request) => new URL(request.url).pathname.slice(1)
      const visit = transactional(db, async (request) => {
        await db.query("INSERT INTO visits VALUES (current_setting('app.tenant'))")
        return new Response(null, { status: tenantOf(request) === 'b' ? 500 : 201 })
      })
      const options = (request) => ({ settings: { 'app.tenant': tenantOf(request) } })
      const http = Bun.serve({ hostname: '127.0.0.1', port: 0, fetch: session(db, visit, options) })
      const answers = await Promise.all(['a', 'b', 'c'].map((tenant) => fetch(http.url + tenant)))
      console.log(answers.map(({ status }) => status).join())
      await http.stop(true)
      await db.end()`,
    )
    assert.equal(await app.run(bun, 'serve.mjs'), '201,500,201')
    assert.deepEqual(await server.admin('TABLE visits ORDER BY 1'), [{ tenant: 'a' }, { tenant: 'c' }])
  })
})

describe('the tarball', { concurrency: 2 }, () => {
  test('is clean under publint', async () => {
    await app.node(tool('.bin/publint'), 'run', '--strict', await tarball())
  })

  test('is clean under Are the Types Wrong', async () => {
    assert.match(await app.node(tool('.bin/attw'), await tarball()), /No problems found/)
  })
})
