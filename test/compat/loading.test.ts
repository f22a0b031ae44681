import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { copyFileSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { after, test } from 'node:test'
import { promisify } from 'node:util'
import { root } from '../docs/markdown.js'

// Compiled, and run by plain Node: the tests' TypeScript loader has a `require` of its own.
const folder = mkdtempSync(join(tmpdir(), 'pg-ambient-compat-'))
after(() => rmSync(folder, { recursive: true }))
const node = (...args) => promisify(execFile)(process.execPath, args, { cwd: folder })
copyFileSync(join(root, 'package.json'), join(folder, 'package.json'))
symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'), 'junction')
await node(
  join(root, 'node_modules/typescript/bin/tsc'),
  ...['-p', join(root, 'tsconfig.build.json'), '--noCheck', '--declaration', 'false', '--outDir', 'dist'],
)

const PROGRAM = `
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
  test(`it works from ${type} code, and leaves loading node:domain to the user`, async () => {
    const { stdout } = await node(`--input-type=${type}`, '-e', load + PROGRAM)
    assert.equal(stdout, 'false,true,BEGIN,function,COMMIT\n')
  })
}

test("an uncaught throw inside an atomic goes to the request's domain, or else ends the process", async () => {
  const program = (listen) => `
    const db = require('pg-ambient/compat')
    const d = require('node:domain').create()
    ${listen}
    db.install(d, () => ({ connection: { query: (text, done) => done() }, release() {} }))
    d.run(db.atomic(() => void setImmediate(() => { throw new Error('uncaught') })))`
  const run = (listen) => node('--input-type=commonjs', '-e', program(listen))
  assert.equal((await run(`d.on('error', (error) => console.log(error.message))`)).stdout, 'uncaught\n')
  await assert.rejects(run(''), { code: 1, stderr: /Error: uncaught/ })
})
