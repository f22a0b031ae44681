import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { startExample } from '../example/spawn.js'
import { freshDatabase } from '../support/database.js'
import { bouncerFor } from './bouncer.js'

const server = await freshDatabase()
const SERVER_CONNECTIONS = 6
const OPENING_CENTS = 100_000

// Some overdraw and roll back, and some promos fail in their atomic.
const orders = fc.sample(
  fc.record({
    accounts: fc.uniqueArray(fc.integer({ min: 1, max: 6 }), { minLength: 2, maxLength: 2 }),
    cents: fc.integer({ min: 1, max: 60_000 }),
    promo: fc.constantFrom(undefined, undefined, 'WELCOME', 'UNKNOWN'),
  }),
  { seed: 7, numRuns: 300, unbiased: true },
)

test('four processes share one bouncer under load, and money is conserved', async (t) => {
  const bouncer = await bouncerFor(t, server, SERVER_CONNECTIONS)
  const env = { DATABASE_URL: bouncer.url, POOL_SIZE: '5' }
  const banks = await Promise.all([1, 2, 3, 4].map(() => startExample(t, env)))
  const total = (accounts) => accounts.reduce((sum, { cents }) => sum + Number(cents), 0)
  const balances = new Map([1, 2, 3, 4, 5, 6].map((id) => [id, OPENING_CENTS]))
  const acknowledged = []
  const queue = orders.entries()

  async function call(bank) {
    for (const [index, { accounts, cents, promo }] of queue) {
      const [from, to] = accounts
      const key = `order-${index}`
      const { status, body } = await bank.post(
        '/transfers',
        { from, to, cents, promo },
        { 'Idempotency-Key': key },
      )
      assert.ok(status === 201 || status === 422, `${status} ${JSON.stringify(body)}`)
      if (status === 201) {
        acknowledged.push(key)
        balances.set(from, balances.get(from) - cents).set(to, balances.get(to) + cents)
      }
      if (index % 20 === 0) assert.equal(total((await bank.get('/accounts')).body), 6 * OPENING_CENTS)
      if (index % 100 === 0) assert.equal((await bank.get('/report?days=8')).status, 200)
    }
  }
  await Promise.all(Array.from({ length: 32 }, (_, caller) => call(banks[caller % 4])))

  assert.ok(acknowledged.length > 50 && acknowledged.length < orders.length)
  const stored = await server.admin('SELECT key FROM ambient_bank.transfers')
  assert.deepEqual(stored.map(({ key }) => key).sort(), acknowledged.sort())
  const accounts = await server.admin('SELECT id, cents::int FROM ambient_bank.accounts')
  assert.deepEqual(new Map(accounts.map(({ id, cents }) => [id, cents])), balances)

  const backends = await server.admin(`SELECT FROM pg_stat_activity WHERE datname = current_database()
    AND backend_type = 'client backend' AND application_name <> 'test-admin'`)
  assert.equal(backends.length, SERVER_CONNECTIONS)
  assert.deepEqual(await Promise.all(banks.map((bank) => bank.stop())), [0, 0, 0, 0])
})
