import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { promisify } from 'node:util'
import { root } from './docs/markdown.js'
import { TYPESCRIPT_FLAGS } from './support/child.js'
import { freshDatabase } from './support/database.js'

const server = await freshDatabase()

/** Runs `program` with a `db` in a process of its own, and gives all that it printed. */
async function outputOf(program, DEBUG) {
  const source = `
    import { createDatabase } from 'pg-ambient'
    const config = JSON.parse(process.env.CONFIG)
    const db = createDatabase(config)
    const ignore = () => {}
    ${program}
    await db.end()`
  const env = {
    ...process.env,
    DEBUG,
    DEBUG_HIDE_DATE: '1',
    DEBUG_COLORS: '0',
    CONFIG: JSON.stringify(server.config),
  }
  const args = [...TYPESCRIPT_FLAGS, '--input-type=module', '-e', source]
  const { stdout, stderr } = await promisify(execFile)(process.execPath, args, { cwd: root, env })
  return stdout + stderr
}

test('the debug log tells the story that the manual shows', async () => {
  const output = await outputOf(
    `const transfer = () => db.query('SELECT $1::int', ['many'])
    await db.run(db.transaction(transfer), { name: 'job' }).catch(ignore)`,
    'pg-ambient:*',
  )
  const page = readFileSync(join(root, 'docs/observability.md'), 'utf8')
  // Whether a new connection is pinged depends on the clock.
  const story = (text) => text.match(/^pg-ambient:(?!.*pinged).*/gm)
  assert.deepEqual(story(output), story(page))
})

test('neither the debug log nor the default warning shows a value, a setting or a password', async () => {
  const output = await outputOf(
    `const quoting = () => db.query('SELECT $1::int', ['SECRET value'])
    const wrapping = () => quoting().catch((cause) => {
      throw new Error('Failed query, params: SECRET', { cause })
    })
    await db.run(async () => {
      await db.query("SELECT 'SECRET literal', $1::text", ['SECRET value'])
      await db.query("/* SECRET comment */ SELECT 1")
      await db.runTransaction(() => db.runAtomic(quoting).catch(ignore))
      await db.runTransaction(() => quoting().catch(ignore)).catch(ignore)
      await db.runTransaction(() => Promise.reject('SECRET reason')).catch(ignore)
      await db.runTransaction(() => {
        db.afterCommit(quoting)
        db.afterCommit(wrapping)
        db.afterCommit(() => db.runTransaction(() => quoting().catch(ignore)))
        db.afterCommit(() => Promise.reject('SECRET reason'))
      })
      const { release } = await db.getConnection()
      release(new Error('SECRET in a message'))
    }, { settings: { 'app.token': 'SECRET setting' } })
    await db.run(quoting, { settings: { work_mem: 'SECRET setting' } }).catch(ignore)

    const stranger = createDatabase('postgres://nobody:SECRET@' + config.host + ':' + config.port + '/none')
    await stranger.run(() => stranger.runTransaction(() => stranger.afterCommit(() => stranger.query('SELECT 1'))))
    await stranger.end()`,
    'pg-ambient:*',
  )
  assert.match(output, /pg-ambient:atomic #\d+ end: .* rolled back \(22P02\)/)
  assert.match(output, /pg-ambient:pool connection \d+ closed/)
  assert.match(output, /PgAmbientWarning: .*22P02/)
  assert.equal(output.match(/PgAmbientWarning:/g)!.length, 5)
  assert.deepEqual(output.match(/.*SECRET.*/g), null)
})

test('without DEBUG nothing is printed', async () => {
  assert.equal(await outputOf(`await db.run(db.transaction(() => db.query('SELECT 1')))`, ''), '')
})
