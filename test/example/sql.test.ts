import assert from 'node:assert/strict'
import { test } from 'node:test'
import { fileURLToPath } from 'node:url'
import { command } from '../cli/support.js'
import { freshDatabase } from '../support/database.js'
import { startExample } from './spawn.js'

const server = await freshDatabase()
const inExample = (path) => fileURLToPath(new URL(`../../examples/express-app/${path}`, import.meta.url))

test("the example's SQL is right, and its generated types are up to date", async (t) => {
  // It creates its tables as it starts.
  await (await startExample(t, { DATABASE_URL: server.url })).stop()
  const url = ['--url', `${server.url}?options=${encodeURIComponent('-c search_path=ambient_bank')}`]

  const out = ['--out', inExample('query-types.ts'), '--type', 'int8=number']
  const types = await command('types', inExample('sql'), ...out, '--check', ...url)
  assert.deepEqual([types.status, types.stderr], [0, ''])

  const check = await command('check', inExample(''), ...url)
  assert.deepEqual([check.status, check.stderr], [0, ''])
  assert.match(check.stdout, /Checked [1-9]\d* SQL files and [1-9]\d* tags: 0 errors/)
})
