// Runs in a process of its own, since it is long.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { chmod, mkdtemp, readdir, rm } from 'node:fs/promises'
import { type AddressInfo, createServer } from 'node:net'
import { test } from 'node:test'
import { cleanup } from '../support/cleanup.js'
import { freshDatabase } from '../support/database.js'
import { startProxy } from '../support/proxy.js'
import { until } from '../support/wait.js'
import { inspect } from './bank.js'
import { launchExample, startExample } from './spawn.js'

const server = await freshDatabase()
const { backends, books, hold, untilBlocked } = inspect(server)
const env = { DATABASE_URL: server.url }
const order = { from: 1, to: 2, cents: 100 }

test("four processes set up one bank together, beside the user's own tables, and a restart keeps it", async (t) => {
  await server.admin(`CREATE TABLE public.accounts AS SELECT 'mine' AS owner`)
  const turn = await hold(t, `SELECT pg_advisory_xact_lock(hashtext('ambient_bank'))`)
  const starting = Promise.all([1, 2, 3, 4].map(() => startExample(t, env)))
  await until(async () => (await backends(`wait_event = 'advisory'`)).length === 4, {
    timeoutMillis: 100_000,
  })
  await turn.query('COMMIT')
  for (const bank of await starting) assert.equal((await bank.post('/transfers', order)).status, 201)

  const before = await books()
  assert.deepEqual([before.accounts.length, before.transfers.length], [6, 4])
  await startExample(t, env)
  assert.deepEqual(await books(), before)
  assert.deepEqual(await server.admin('TABLE public.accounts'), [{ owner: 'mine' }])
})

test('on SIGTERM a running transfer finishes, new requests are turned away, and the exit is clean', async (t) => {
  const bank = await startExample(t, env)
  const lock = await hold(t, 'LOCK ambient_bank.accounts')
  const running = bank.post('/transfers', order)
  await untilBlocked()
  const stopped = bank.stop()
  await until(() => bank.output().includes('Closing'))
  await assert.rejects(bank.get('/accounts'), TypeError)
  await lock.query('COMMIT')

  const { status, body } = await running
  assert.equal(status, 201)
  assert.equal(await stopped, 0)
  assert.equal((await books()).transfers.at(-1).key, body.key)
  assert.doesNotMatch(bank.output(), /failed|Warning|Error/)
})

test('a transfer that passes its deadline gets a 504 and is rolled back', async (t) => {
  const bank = await startExample(t, { ...env, DEADLINE_MILLIS: '300' })
  const before = await books()
  const lock = await hold(t, 'LOCK ambient_bank.claims')
  assert.equal((await bank.post('/transfers', { ...order, promo: 'WELCOME' })).status, 504)
  await until(async () => (await backends(`state <> 'idle'`)).length === 0)
  await lock.query('COMMIT')
  assert.deepEqual(await books(), before)
})

for (const [name, signal, toGroup] of [
  ['Ctrl-C', 'SIGINT', true],
  ['SIGTERM to npm', 'SIGTERM', false],
] as const) {
  test(`npm start serves on a PostgreSQL of its own, and ${name} stops both`, async (t) => {
    const folder = await mkdtemp('/tmp/bank-')
    cleanup(t, () => rm(folder, { recursive: true, force: true }))
    await chmod(folder, 0o755)
    const servers = async () => (await readdir(folder)).filter((entry) => entry.startsWith('pg-ambient-'))

    const bank = await startExample(t, { TMPDIR: folder, PGSSLMODE: 'require' }, { npm: true })
    assert.equal((await bank.post('/transfers', order)).status, 201)
    assert.equal((await servers()).length, 1)

    process.kill(toGroup ? -bank.child.pid! : bank.child.pid!, signal)
    assert.equal(await bank.exited, 0)
    assert.deepEqual(await servers(), [])
    assert.match(bank.output(), /curl .*\/transfers[^]*Closing: running requests may finish.\n$/)
  })
}

async function assertRefusesToStart(t, overrides, message: RegExp) {
  const bank = launchExample(t, { ...env, ...overrides })
  assert.equal(await bank.exited, 1)
  assert.match(bank.output(), message)
  assert.doesNotMatch(bank.output(), /\n\s+at |not-the-password/)
}

test('a busy port is named, with the way out', async (t) => {
  const squatter = createServer().listen(0, '127.0.0.1')
  await once(squatter, 'listening')
  cleanup(t, () => squatter.close())
  const { port } = squatter.address() as AddressInfo
  await assertRefusesToStart(t, { PORT: String(port) }, new RegExp(`port ${port}: it is in use. Set PORT`))
})

test('a bad number in the environment is named', (t) =>
  assertRefusesToStart(t, { POOL_SIZE: 'ten' }, /POOL_SIZE must be a whole number/))

test('a bad DATABASE_URL is explained without its password', async (t) => {
  await assertRefusesToStart(t, { DATABASE_URL: 'not-the-password' }, /DATABASE_URL must look like/)

  const missing = Object.assign(new URL(server.url), { pathname: '/no_such_database' }).href
  await assertRefusesToStart(t, { DATABASE_URL: missing }, /DATABASE_URL.*"no_such_database" does not exist/)

  const proxy = await startProxy(t, server.config)
  proxy.newLinks = 'cut'
  const dead = Object.assign(new URL(proxy.url), { password: 'not-the-password' }).href
  await assertRefusesToStart(t, { DATABASE_URL: dead }, /Cannot use the database that DATABASE_URL names: \w/)
})
