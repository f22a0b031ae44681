import assert from 'node:assert/strict'
import { test } from 'node:test'
import type { Database } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { numbersTable } from '../support/numbers.js'

const server = await freshDatabase()
const { insert, stored } = await numbersTable(server)

const ROUTES: Record<string, (db: Database, text: string) => Promise<any>> = {
  lone: (db, text) => db.one(text),
  transaction: (db, text) => db.runTransaction(() => db.one(text)),
  'after LOCK': (db, text) =>
    db.runTransaction(() => db.query('LOCK public.numbers IN ACCESS SHARE MODE').then(() => db.one(text))),
  'an atomic with a deadline': (db, text) =>
    db.runTransaction(() => db.runAtomic(() => db.one(text), { timeoutMillis: 60_000 })),
  borrowed: async (db, text) => {
    const client = await db.pool.connect()
    await client.query('BEGIN')
    return (await client.query(text).finally(() => client.release())).rows[0]
  },
  cursor: async (db, text) => {
    for await (const row of db.cursor(text)) return row
  },
}

await server.admin(
  'CREATE SCHEMA acme; CREATE SCHEMA "acme\u3000jp"; CREATE SCHEMA "a ""b"", c"; CREATE SCHEMA "Ä"',
)
const SCHEMAS = `array_to_string(current_schemas(false), '|')`
const CASES: [Record<string, string>, string, string][] = [
  [{ default_transaction_read_only: 'on' }, `current_setting('transaction_read_only')`, 'on'],
  [{ Transaction_Read_Only: 'true' }, `current_setting('transaction_read_only')`, 'on'],
  [
    { transaction_read_only: 'off', default_transaction_read_only: 'on' },
    `current_setting('transaction_read_only')`,
    'off',
  ],
  [{ transaction_isolation: 'Serializable' }, `current_setting('transaction_isolation')`, 'serializable'],
  [
    { default_transaction_isolation: 'repeatable read' },
    `current_setting('transaction_isolation')`,
    'repeatable read',
  ],
  [{ transaction_deferrable: 'yes' }, `current_setting('transaction_deferrable')`, 'on'],
  [{ search_path: 'acme\u3000jp' }, SCHEMAS, 'acme\u3000jp'],
  [{ search_path: ' ACME ,"a ""b"", c",\tÄ' }, SCHEMAS, 'acme|a "b", c|Ä'],
  [{ search_path: '' }, SCHEMAS, ''],
  [{ DateStyle: 'German, DMY' }, `current_setting('DateStyle')`, 'German, DMY'],
]

for (const [settings, expression, expected] of CASES) {
  test(`${JSON.stringify(settings)} has one effect by every route`, async (t) => {
    const db = server.open(t)
    for (const [route, read] of Object.entries(ROUTES)) {
      const { value } = await db.run(() => read(db, `SELECT ${expression} AS value`), { settings })
      assert.equal(value, expected, route)
    }
  })
}

test("a read-only default refuses writes, and a transaction's own options win over it", async (t) => {
  const db = server.open(t)
  const settings = { default_transaction_read_only: 'on' }
  await assert.rejects(
    db.run(() => insert(db, 1), { settings }),
    { code: '25006' },
  )
  await db.run(() => db.runTransaction(() => insert(db, 2), { readOnly: false }), { settings })
  assert.deepEqual(await stored(), [2])
})

test('a setting that could not have one effect is refused at once, by name', async (t) => {
  const db = server.open(t)
  const refused = [
    ['search_path', 'two words'],
    ['search_path', 'a,,b'],
    ['search_path', '"open'],
    ['search_path', 'a,'],
    ['transaction_isolation', 'serializable; DROP TABLE numbers'],
    ['default_transaction_read_only', 'maybe'],
    ['client_encoding', 'LATIN1'],
    [`app.${'x'.repeat(64)}`, 'a'],
  ]
  for (const [name, value] of refused) {
    const running = db.run(assert.fail, { settings: { [name]: value } })
    await assert.rejects(
      running,
      (error: Error) => error instanceof TypeError && error.message.includes(name),
    )
  }
})
