import assert from 'node:assert/strict'
import { test } from 'node:test'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection, transact } from '../support/numbers.js'
import { startProxy } from '../support/proxy.js'

const server = await freshDatabase()
const { insert, stored } = await numbersTable(server)
const upTo = (count) => Array.from({ length: count }, (_, n) => n)

async function inSequence(step) {
  for (const n of upTo(3)) await step(n)
}

const WORK = {
  'three statements in sequence': [4, 3, (db) => transact(db, () => inSequence((n) => insert(db, n)))],
  'three statements, each in an atomic': [
    4,
    3,
    (db) => transact(db, () => inSequence(db.atomic((n) => insert(db, n)))),
  ],
  'ten statements at once': [
    2,
    10,
    (db) => transact(db, () => Promise.all(upTo(10).map((n) => insert(db, n)))),
  ],
  'one statement with settings': [
    1,
    1,
    (db) => db.run(() => insert(db, 0), { settings: { 'app.tenant': '1' } }),
  ],
  'one statement, then ten at once': [
    3,
    11,
    (db) =>
      transact(db, () =>
        insert(db, 10).then(() => Promise.all(upTo(10).map(async (n) => insert(db, await n)))),
      ),
  ],
} as const

for (const send of ['batch', 'prepare'] as const) {
  for (const [name, [trips, rows, work]] of Object.entries(WORK)) {
    test(`round trips for ${name} (${send}): ${trips}`, async (t) => {
      const proxy = await startProxy(t, server.config)
      const db = server.open(t, { ...proxy.config, send })
      await work(db)
      assert.deepEqual([proxy.roundTrips, await stored()], [trips, upTo(rows)])
    })
  }
}

test('each statement of a batch gets its own result or error', async (t) => {
  const db = server.open(t)
  let results
  await rejection(
    transact(db, async () => {
      results = await Promise.allSettled([1, 0, 2, 3].map((n) => db.query('SELECT 6 / $1::int AS n', [n])))
    }),
  )
  assert.deepEqual(
    results.map(({ value, reason }) => value?.rows[0].n ?? reason.code),
    [6, '22012', '25P02', '25P02'],
  )
  assert.notEqual(results[2].reason, results[3].reason)
})

test('a fan-out larger than one batch keeps its order', async (t) => {
  const db = server.open(t)
  const text = 'INSERT INTO numbers SELECT count(*) FROM numbers RETURNING n = $1 AS in_order'
  const results = await transact(db, () => Promise.all(upTo(500).map((n) => db.query(text, [n]))))
  assert.ok(results.every(({ rows }) => rows[0].in_order))
})
