import assert from 'node:assert/strict'
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { after, test } from 'node:test'
import { promisify } from 'node:util'
import pg from 'pg'
import { startPostgres } from '../../dev/postgres.js'
import { TYPESCRIPT_FLAGS } from '../support/child.js'
import { root } from './markdown.js'

// The guide makes roles, which belong to the whole server.
const postgres = await startPostgres()
mkdirSync(join(root, '.cache'), { recursive: true })
const folder = mkdtempSync(join(root, '.cache', 'guide-'))
after(() => (rmSync(folder, { recursive: true }), postgres.stop()))

const guide = readFileSync(join(root, 'docs/guide.md'), 'utf8')
for (const [, code, name] of guide.matchAll(/^```(?:js|sql)\n((?:\/\/|--) (\S+)\n[^]*?)^```$/gm)) {
  writeFileSync(join(folder, name), code)
}
const owner = new pg.Client(postgres.url)
await owner.connect()
await owner.query(readFileSync(join(folder, 'schema.sql'), 'utf8')).finally(() => owner.end())

const url = Object.assign(new URL(/DATABASE_URL='(.*)'/.exec(guide)![1]), {
  host: `127.0.0.1:${postgres.port}`,
  pathname: '/postgres',
})
const env = { ...process.env, DATABASE_URL: url.href, PORT: '0', NODE_TEST_CONTEXT: undefined }

test("the guide's service answers its requests as the guide says, and stops on SIGTERM", async (t) => {
  const server = spawn(process.execPath, [...TYPESCRIPT_FLAGS, join(folder, 'server.js')], { env })
  t.after(() => server.kill('SIGKILL'))
  const port = /\d+/.exec(String(await once(server.stdout, 'data')))![0]
  const requests = [...guide.matchAll(/^curl .*?X-Api-Key: (\S+)'(?:.* -d '(.*)')?\n# (.*)$/gm)]
  assert.equal(requests.length, 3)
  for (const [, key, body, answer] of requests) {
    const headers = { 'X-Api-Key': key, 'Content-Type': 'application/json' }
    const response = await fetch(`http://127.0.0.1:${port}/notes`, {
      method: body ? 'POST' : 'GET',
      headers,
      body,
    })
    assert.equal(await response.text(), answer)
  }
  server.kill('SIGTERM')
  assert.deepEqual(await once(server, 'exit'), [0, null])
})

test("the guide's own tests pass", async () => {
  const args = [...TYPESCRIPT_FLAGS, '--test-reporter=tap', join(folder, 'app.test.js')]
  const { stdout } = await promisify(execFile)(process.execPath, args, { env })
  assert.match(stdout, /^# pass 4\n# fail 0$/m)
})
