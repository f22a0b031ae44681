import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { test } from 'node:test'
import { promisify } from 'node:util'
import { TYPESCRIPT_FLAGS } from '../support/child.js'

const compat = new URL('../../src/compat/index.ts', import.meta.url).href

test("an uncaught throw inside an atomic goes to the request's domain, or else ends the process", async () => {
  const program = (listen) => `
    import domain from 'node:domain'
    import db from '${compat}'
    const d = domain.create()
    ${listen}
    db.install(d, () => ({ connection: { query: (text, done) => done() }, release() {} }))
    d.run(db.atomic(() => void setImmediate(() => { throw new Error('uncaught') })))`
  const run = (listen) =>
    promisify(execFile)(process.execPath, [...TYPESCRIPT_FLAGS, '--input-type=module', '-e', program(listen)])
  assert.equal((await run(`d.on('error', (error) => console.log(error.message))`)).stdout, 'uncaught\n')
  await assert.rejects(run(''), { code: 1, stderr: /Error: uncaught/ })
})
