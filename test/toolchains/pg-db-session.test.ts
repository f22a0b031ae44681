import assert from 'node:assert/strict'
import { cpSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { root } from '../package/consumer.js'
import { app, tool } from './app.js'

// pg-db-session's own tests, with its main file replaced. Those that need a server of their own are left out.
app.link('.', 'bluebird')
for (const folder of ['test', 'lib']) {
  cpSync(tool(`@npm/pg-db-session/${folder}`), join(app.folder, folder), { recursive: true })
}
app.write('db-session.js', `module.exports = require('pg-ambient/compat/bluebird')`)

// As much of tap as they use. It prints each test's name with its failures, and overlooks savepoints' names.
app.write(
  'node_modules/tap/index.js',
  `const results = {}
  const unnamed = (value) => (typeof value === 'string' ? value.replace(/SAVEPOINT \\w+/g, 'SAVEPOINT') : value)
  let queue = Promise.resolve()
  exports.test = (name, fn) => {
    const failures = (results[name] = ['did not end'])
    const check = (holds, what) => void (holds || failures.push(String(what)))
    queue = queue.then(() => new Promise((done) => fn({
      ok: (value, what) => check(value, what),
      fail: (what) => check(false, what),
      equal: (a, b) => check(unnamed(a) === unnamed(b), a + ' is not ' + b),
      notEqual: (a, b) => check(a !== b, 'they are the same'),
      end: (error) => { failures.shift(); check(!error, error); setImmediate(done) },
    })))
  }
  process.on('exit', () => console.log(JSON.stringify(results)))`,
)

// This assertion fails on pg-db-session too: Bluebird runs a callback that has no domain in the active one.
const NO_DOMAIN = 'assert.equal(process.domain, start)'

/** The tests that fail, each with the words by which docs/pg-db-session.md lists the difference. */
const DIFFERENCES = {
  'test error in previous query': "A function catches a statement's error and fulfils",
  'test error in BEGIN': 'BEGIN fails',
  'test error in COMMIT': 'COMMIT fails with anything but a refusal by PostgreSQL',
  'rolling back atomic calls ROLLBACK': 'are released after a rollback to them too',
  'test root session concurrency=1': "not straight to the session's next waiter",
  'test root session concurrency=2': "not straight to the session's next waiter",
  'test root session concurrency=4': "not straight to the session's next waiter",
  'query error: pending connections': "not straight to the session's next waiter",
}

test("pg-db-session's own tests pass on compat/bluebird, but for the differences that the manual lists", async () => {
  const results: [string, string[]][] = []
  for (const file of readdirSync(join(app.folder, 'test')).filter((name) => name.startsWith('basic-'))) {
    app.write(`test/${file}`, readFileSync(join(app.folder, 'test', file), 'utf8').replaceAll(NO_DOMAIN, ''))
    results.push(...Object.entries<string[]>(JSON.parse(await app.node(`test/${file}`))))
  }
  assert.equal(results.length, 26)
  assert.deepEqual(
    results.filter(([name, failures]) => failures.length > 0 !== name in DIFFERENCES),
    [],
  )
  const manual = readFileSync(join(root, 'docs/pg-db-session.md'), 'utf8')
  for (const words of Object.values(DIFFERENCES)) assert.ok(manual.includes(words), words)
})
