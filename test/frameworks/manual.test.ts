import assert from 'node:assert/strict'
import { mkdirSync, writeFileSync } from 'node:fs'
import { test } from 'node:test'
import { sql } from 'pg-ambient'
import ts from 'typescript'
import { samplesOf } from '../docs/markdown.js'
import { serveFetch } from '../middleware/web-servers.js'
import { freshDatabase } from '../support/database.js'
import { ADAPTERS, createApp, serveApp } from './nest-app.js'

const server = await freshDatabase()
await server.admin(`CREATE TABLE notes (
  text text UNIQUE DEFERRABLE INITIALLY DEFERRED, tenant text DEFAULT current_setting('app.tenant', true))`)
const taken = () => server.admin('DELETE FROM notes RETURNING text, tenant')
const [hono, nest, plainFetch, tenantFetch] = samplesOf('docs/frameworks.md')

let loaded = 0
/** Compiles a sample as a Nest project would, and runs it with the globals that the manual takes for granted. */
async function load(t, { code }: { code: string }) {
  Object.assign(globalThis, { db: server.open(t), sql, logIn: async (token) => token })
  const compilerOptions = {
    target: ts.ScriptTarget.ES2022,
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
  }
  const file = new URL(`generated/sample-${++loaded}.ts`, import.meta.url)
  mkdirSync(new URL('.', file), { recursive: true })
  writeFileSync(file, ts.transpileModule(code, { compilerOptions }).outputText)
  return import(file.href)
}

const headers = { authorization: 'a', 'content-type': 'application/json' }

test("the manual's Hono app stores a note for its tenant", async (t) => {
  const { request } = await serveFetch(t, (await load(t, hono!)).app.fetch)
  assert.equal((await request({ path: '/notes', headers, body: '{"text":"x"}' })).status, 201)
  assert.deepEqual(await taken(), [{ text: 'x', tenant: 'a' }])
})

for (const [platform, adapter] of Object.entries(ADAPTERS)) {
  test(`the manual's Nest app stores all of a tenant's notes or none, on ${platform}`, async (t) => {
    const app = await createApp((await load(t, nest!)).AppModule, adapter())
    app.useGlobalGuards({
      canActivate: (context) => Boolean((context.getArgByIndex(0).user = { tenant: 'a' })),
    })
    const { request } = await serveApp(t, app)
    const post = (...texts) => request({ path: '/notes', headers, body: JSON.stringify({ texts }) })
    assert.equal((await post('y', 'y')).status, 500)
    assert.equal((await post('x')).text, '{"added":1}')
    assert.deepEqual(await taken(), [{ text: 'x', tenant: 'a' }])
  })
}

test("the manual's fetch handlers store and list notes", async (t) => {
  const post = (body) => new Request('http://test/', { method: 'POST', headers, body })
  const { GET, POST } = await load(t, plainFetch!)
  assert.equal((await POST(post('x'))).status, 201)
  assert.deepEqual(await (await GET(new Request('http://test/'))).json(), [{ text: 'x' }])
  await taken()
  await (await load(t, tenantFetch!)).POST(post('y'))
  assert.deepEqual(await taken(), [{ text: 'y', tenant: 'a' }])
})
