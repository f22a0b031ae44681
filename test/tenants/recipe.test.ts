import assert from 'node:assert/strict'
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import http from 'node:http'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { test } from 'node:test'
import { sql } from 'pg-ambient'
import { root } from '../docs/markdown.js'
import { listen } from '../middleware/adapter.js'
import { cleanup } from '../support/cleanup.js'
import { freshDatabase, SEND } from '../support/database.js'

const server = await freshDatabase()
// Roles belong to the whole server, so each run gives them names of its own.
const [login, user] = [`${server.name}_login`, `${server.name}_user`]
const page = readFileSync(join(root, 'docs/tenants.md'), 'utf8')
  .replaceAll('app_login', login)
  .replaceAll('app_user', user)
const firstBlock = (language: string) => new RegExp(`^\`\`\`${language}\n([^]*?)^\`\`\`$`, 'm').exec(page)![1]

test('the recipe of docs/tenants.md keeps tenants apart', async (t) => {
  await server.admin(firstBlock('sql'))
  cleanup(t, () => server.admin(`DROP TABLE api_keys, invoices; DROP ROLE ${login}, ${user}`))
  await server.admin(`INSERT INTO api_keys VALUES (sha256('one'), 1), (sha256('two'), 2)`)
  const db = server.open(t, { ...server.config, user: login, password: 'change me' })

  mkdirSync(join(root, '.cache'), { recursive: true })
  const folder = mkdtempSync(join(root, '.cache', 'tenants-'))
  cleanup(t, () => rmSync(folder, { recursive: true }))
  writeFileSync(join(folder, 'app.ts'), firstBlock('ts'))
  Object.assign(globalThis, { db, sql })
  const { app } = await import(join(folder, 'app.ts'))
  const { request } = await listen(t, http.createServer(app.set('env', 'test')))
  const send = (key: string, body?: object) =>
    request({
      method: body ? 'POST' : 'GET',
      path: '/invoices',
      headers: { 'X-Api-Key': key, 'Content-Type': 'application/json' },
      body: body && JSON.stringify(body),
    })
  const asTenant = (fn) => db.run(fn, { settings: { 'app.tenant': '1', role: user } })

  await t.test('each tenant reads its own rows, and an unknown key none', async () => {
    assert.equal((await send('one', { cents: 100 })).status, 201)
    assert.equal((await send('two', { cents: 200 })).status, 201)
    assert.equal((await send('one')).text, '[{"cents":100}]')
    assert.equal((await send('two')).text, '[{"cents":200}]')
    assert.equal((await send('three')).status, 401)
  })

  await t.test('work with no tenant sees no rows', async () => {
    assert.deepEqual((await db.pool.query('SELECT * FROM invoices')).rows, [])
  })

  await t.test("a tenant can neither read the keys nor write another's row", async () => {
    for (const text of ['SELECT * FROM api_keys', 'INSERT INTO invoices (tenant_id, cents) VALUES (2, 1)']) {
      await assert.rejects(
        asTenant(() => db.query(text)),
        { code: '42501' },
      )
    }
  })

  await t.test('COPY FROM is refused', { skip: !['batch', 'prepare'].includes(SEND) }, async () => {
    const copy = () => pipeline(Readable.from(['1\n']), db.copyFrom('COPY invoices (cents) FROM STDIN'))
    await assert.rejects(asTenant(copy), /COPY FROM not supported with row-level security/)
  })
})
