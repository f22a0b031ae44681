import assert from 'node:assert/strict'
import { test } from 'node:test'
import { once } from 'node:events'
import net from 'node:net'
import { inspect } from 'node:util'
import pg from 'pg'
import { createDatabase } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection, transact } from '../support/numbers.js'
import { startProxy } from '../support/proxy.js'
import { deferred, until } from '../support/wait.js'

const server = await freshDatabase()
const { insert, stored, pid, terminate, blocked, closedGate } = await numbersTable(server)

test('every kind of source runs a transaction', async (t) => {
  const pool = new pg.Pool(server.config)
  const client = await server.connect(t)
  const sources = [
    server.url,
    server.config,
    pool,
    () => pool.connect(),
    () => ({ connection: client, release() {} }),
    () => pool.connect().then((connection) => ({ connection, release: connection.release })),
  ]
  for (const [n, source] of sources.entries()) {
    await using db = createDatabase(source)
    await transact(db, () => insert(db, n))
  }
  await pool.end()
  assert.deepEqual(await stored(), [0, 1, 2, 3, 4, 5])
})

test('a client that the source gives out twice is refused, so two transactions never share it', async (t) => {
  const connection = await server.connect(t)
  await using db = createDatabase(() => ({ connection, release() {} }))
  await transact(db, async () => {
    await insert(db, 1)
    await assert.rejects(
      db.run(() => insert(db, 2)),
      /still in use/,
    )
  })
  assert.deepEqual(await stored(), [1])
})

test('one custom object may stand for many connections', async () => {
  const connection = { query: (text, done) => setImmediate(done, null, text) }
  await using db = createDatabase(() => ({ connection, release() {} }))
  assert.deepEqual(await db.run(() => Promise.all([db.query('a'), db.query('b')])), ['a', 'b'])
})

test('with no source, DATABASE_URL is used, and then the PG variables', async (t) => {
  const { host, port, user, password, database } = server.config
  const variables = { PGHOST: host, PGPORT: port, PGUSER: user, PGPASSWORD: password, PGDATABASE: database }
  t.after(() => [...Object.keys(variables), 'DATABASE_URL'].forEach((name) => delete process.env[name]))
  const applicationName = async () => {
    await using db = createDatabase()
    return (await db.run(() => db.query('SHOW application_name'))).rows[0].application_name
  }
  Object.assign(process.env, variables)
  assert.equal(await applicationName(), '')
  process.env.DATABASE_URL = Object.assign(new URL(server.url), { search: 'application_name=from-url' }).href
  assert.equal(await applicationName(), 'from-url')
})

test('a bad source or option is a TypeError that names it', async () => {
  const create: any = createDatabase
  for (const source of [null, 42, '', [], new pg.Client(server.config), { max: 0 }]) {
    assert.throws(() => create(source), { name: 'TypeError', message: /source/ })
  }
  const bad = {
    maxConcurency: 4,
    maxConcurrency: -1,
    acquireTimeoutMillis: 0,
    replicas: 'x',
    onError: 1,
    prepare: 1,
  }
  for (const [name, value] of Object.entries(bad)) {
    assert.throws(() => create(server.url, { [name]: value }), {
      name: 'TypeError',
      message: new RegExp(`"${name}"`),
    })
  }
  assert.throws(() => create({ ...server.config, maxConcurrency: 2 }), /"maxConcurrency".*second argument/)
  const db = create(() => ({}))
  await assert.rejects(
    db.run(() => db.query('SELECT 1')),
    /\{ connection, release \}/,
  )
})

test('a wrong password, an unknown database or a refused port gives its cause, and no password', async () => {
  const unused = net.createServer().listen(0, '127.0.0.1')
  await once(unused, 'listening')
  const { port } = unused.address() as net.AddressInfo
  await once(unused.close(), 'close')
  for (const [change, code] of [
    [{ password: 'not-the-password' }, '28P01'],
    [{ database: 'no_such_database' }, '3D000'],
    [{ host: '127.0.0.1', port }, 'ECONNREFUSED'],
  ] as const) {
    const config = { ...server.config, ...change }
    await using db = createDatabase(config)
    const error = await rejection(transact(db, () => db.query('SELECT 1')))
    assert.equal(error.code, code)
    assert.ok(!inspect(error, { depth: 9 }).includes(config.password as string))
  }
})

test('after a hundred failures to connect, the full cap and pool are usable', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = server.open(t, { ...proxy.config, max: 4 })
  await db.run(async () => {
    proxy.newLinks = 'cut'
    const kinds = [() => db.query('SELECT 1'), () => db.runTransaction(() => insert(db, 1)), db.getConnection]
    const errors = await Promise.all(Array.from({ length: 100 }, (_, n) => rejection(kinds[n % 3]())))
    for (const { message } of errors) assert.match(message, /terminated|ECONNRESET|EPIPE|closed/)
    proxy.newLinks = 'pass'
    for (const { release } of await Promise.all([1, 2, 3, 4].map(() => db.getConnection()))) release()
  })
})

test('a transaction that another user of the pool left open is rolled back first', async () => {
  const pool = new pg.Pool({ ...server.config, max: 1, idleTimeoutMillis: 0 })
  await using db = createDatabase(pool)
  for (const n of [2, 3]) {
    const client = await pool.connect()
    await client.query('BEGIN; INSERT INTO numbers VALUES (1)')
    client.release()
    await db.run(() => insert(db, n))
  }
  assert.deepEqual(await stored(), [2, 3])
  await pool.end()
})

test('an idle connection that is killed is reported, and replaced', async (t) => {
  const reported = deferred<any>()
  const db = server.open(t, { max: 1, send: 'batch' }, { onError: reported.resolve })
  await terminate(await db.run(() => pid(db)))
  const error = await reported.promise
  assert.equal(error.code, '57P01')
  assert.ok(!Object.keys(error).includes('client'))
  await db.run(() => insert(db, 1))
})

test('a statement whose backend is killed gets that error, and the next waiter a sound connection', async (t) => {
  const db = server.open(t, { max: 1 }, { onError() {} })
  const gate = await closedGate(t)
  const victim = await db.run(() => pid(db))
  const running = rejection(db.run(() => db.query(`${gate.pass}, $1::int`, [1])))
  const next = db.run(() => insert(db, 1))
  await blocked(1)
  await terminate(victim)
  assert.match((await running).message, /terminating connection/)
  await next
})

for (const action of ['cut', 'stall'] as const) {
  test(`the ping finds a connection that was ${action === 'cut' ? 'cut' : 'frozen'} while idle`, async (t) => {
    const proxy = await startProxy(t, server.config)
    const db = server.open(t, { ...proxy.config, max: 1, send: 'batch' })
    const now = Date.now()
    const clock = t.mock.method(Date, 'now', () => now)
    await db.run(() => insert(db, 1))
    clock.mock.mockImplementation(() => now + 1000)
    await db.run(() => insert(db, 2))
    assert.equal(proxy.pings, 0)

    clock.mock.mockImplementation(() => now + 2001)
    const fault = proxy.fault({ action, sql: '-- ping' })
    await db.run(() => insert(db, 3))
    assert.deepEqual([await fault.fired, proxy.connections, await stored()], [['-- ping'], 2, [1, 2, 3]])
  })
}

test('pg.Pool still ages its connections, and a query_timeout frees the slot', async (t) => {
  const aging = server.open(t, { max: 1, maxUses: 1, send: 'batch' })
  const [first, second] = await aging.run(() => Promise.all([pid(aging), pid(aging)]))
  assert.notEqual(first, second)

  const db = server.open(t, { max: 1, query_timeout: 1000, send: 'batch' })
  const gate = await closedGate(t)
  for (const work of [() => db.query(gate.pass), () => db.runTransaction(() => db.query(gate.pass))]) {
    await assert.rejects(db.run(work), /Query read timeout/)
    await blocked(0)
    await until(() => db.stats().inUse === 0)
  }
  await transact(db, () => insert(db, 1))
  assert.deepEqual(await stored(), [1])
})
