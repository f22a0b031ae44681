import assert from 'node:assert/strict'
import { AsyncLocalStorage } from 'node:async_hooks'
import { test } from 'node:test'
import pg from 'pg'

// The library is first loaded during a request, as it is behind a lazy `import()` or `require()`.
const request = new AsyncLocalStorage<string>()
const { createDatabase, freshDatabase } = await request.run('first', async () => ({
  ...(await import('../support/database.js')),
  ...(await import('pg-ambient')),
}))
const server = await freshDatabase()

test("code that the library calls by itself sees no request's AsyncLocalStorage store", async (t) => {
  const pool = new pg.Pool(server.config).on('error', () => {})
  const seen: unknown[] = []
  const db = createDatabase(() => {
    seen.push(request.getStore())
    request.enterWith('left behind')
    return pool.connect() as any
  })
  t.after(() => db.end().then(() => pool.end()))
  for (const name of ['second', 'third']) await request.run(name, () => db.run(() => db.query('SELECT 1')))
  assert.deepEqual(seen, [undefined, undefined])
})

test('that holds for a resource that is made while a store is current', async () => {
  // A module's body may run in no context, so a second copy is evaluated by hand inside one.
  const { readFileSync } = await import('node:fs')
  const { transformSync } = await import('esbuild')
  const source = readFileSync(new URL('../../src/session/als-context.ts', import.meta.url), 'utf8')
  const { code } = transformSync(source, { loader: 'ts', format: 'cjs' })
  const hooks = await import('node:async_hooks')
  const module: any = {}
  request.run('first', () => new Function('module', 'require', code)(module, () => hooks))
  assert.equal(
    request.run('second', () => module.exports.outside(() => request.getStore())),
    undefined,
  )
})
