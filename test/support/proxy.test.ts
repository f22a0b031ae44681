import assert from 'node:assert/strict'
import { test } from 'node:test'
import pg from 'pg'
import { cleanup } from './cleanup.js'
import { freshDatabase } from './database.js'
import { startProxy } from './proxy.js'
import { until } from './wait.js'

const server = await freshDatabase()
await server.admin('CREATE TABLE marks (name text)')

async function connect(t) {
  const proxy = await startProxy(t, server.config)
  const client = new pg.Client(proxy.url).on('error', () => {})
  await client.connect()
  cleanup(t, () => client.end())
  return { proxy, client }
}

const stored = async (name) => (await server.admin('SELECT FROM marks WHERE name = $1', [name])).length

test('the proxy records simple, extended and named statements, a round trip each', async (t) => {
  const { proxy, client } = await connect(t)
  const named = { name: 'n', text: 'SELECT $1::text', values: ['x'.repeat(200_000)] }
  await client.query('SELECT 1')
  await client.query('SELECT $1::int', [2])
  await client.query(named)
  assert.deepEqual(proxy.statements, ['SELECT 1', 'SELECT $1::int', named.text])
  assert.equal(proxy.roundTrips, 3)

  proxy.reset()
  await client.query(named)
  assert.deepEqual(proxy.flights, [[named.text]])
  assert.deepEqual(proxy.messages, ['Bind', 'Describe', 'Execute', 'Sync'])
})

for (const [when, rows] of [
  ['before', 0],
  ['after', 1],
] as const) {
  test(`a cut ${when} the server acts leaves ${rows} rows and no answer`, async (t) => {
    const { proxy, client } = await connect(t)
    const fault = proxy.fault({ action: 'cut', when, flight: 2 })
    await client.query('SELECT 1')
    assert.equal(fault.hit, false)
    await assert.rejects(client.query('INSERT INTO marks VALUES ($1)', [`cut ${when}`]))
    assert.equal(await stored(`cut ${when}`), rows)
  })

  test(`a stall ${when} the server acts holds the statement until it is resumed`, async (t) => {
    const { proxy, client } = await connect(t)
    const fault = proxy.fault({ action: 'stall', when, sql: /^INSERT/ })
    await client.query('SELECT 1')
    let answered = false
    const insert = client
      .query('INSERT INTO marks VALUES ($1)', [`stall ${when}`])
      .then(() => (answered = true))
    await fault.fired
    assert.equal(await stored(`stall ${when}`), rows)
    assert.equal(answered, false)
    proxy.resume()
    await insert
    assert.equal(await stored(`stall ${when}`), 1)
  })
}

test('a cancel request passes through and is no round trip', async (t) => {
  const { proxy, client } = await connect(t)
  const cancelled = assert.rejects(client.query('SELECT pg_sleep(60)'), { code: '57014' })
  const sleeping = `SELECT FROM pg_stat_activity WHERE pid = $1 AND wait_event = 'PgSleep'`
  await until(async () => (await server.admin(sleeping, [client.processID])).length)
  new pg.Client(proxy.config).cancel(client, client._activeQuery ?? client.activeQuery)
  await cancelled
  assert.deepEqual([proxy.roundTrips, proxy.connections, proxy.cancelRequests], [1, 1, 1])
})

test('added latency delays the answer', async (t) => {
  const { proxy, client } = await connect(t)
  proxy.latencyMillis = 50
  const start = performance.now()
  await client.query('SELECT 1')
  assert.ok(performance.now() - start >= 25)
})
