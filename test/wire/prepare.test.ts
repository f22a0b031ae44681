import assert from 'node:assert/strict'
import { test } from 'node:test'
import { beforeEach } from 'node:test'
import { PreparedStatementLost } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { rejection, transact } from '../support/numbers.js'
import { startProxy } from '../support/proxy.js'

const server = await freshDatabase()
beforeEach(() => server.admin('DROP TABLE IF EXISTS wide; CREATE TABLE wide AS SELECT 1 AS a'))

const open = (t, config = {}) => server.open(t, { ...config, max: 1, send: 'prepare' })
const star = (db, tag = '') =>
  db.query(`SELECT * FROM wide WHERE a = $1 ${tag}`, [1]).then(({ rows }) => rows)
const widen = () => server.admin('ALTER TABLE wide ADD b int DEFAULT 2')
const prepared = async (db) =>
  (await db.run(() => db.query('SELECT name, statement FROM pg_prepared_statements'))).rows

test('a repeated statement is parsed and described once', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = open(t, proxy.config)
  await db.run(() => star(db))
  proxy.reset()
  assert.deepEqual(await db.run(() => star(db)), [{ a: 1 }])
  assert.deepEqual(
    proxy.messages.filter((name) => name !== 'Query'),
    ['Bind', 'Execute', 'Sync'],
  )
})

test('nothing is prepared by default', async (t) => {
  const db = server.open(t, { max: 1, send: 'batch' })
  await db.run(() => Promise.all([star(db), star(db)]))
  assert.deepEqual(await prepared(db), [])
})

test('the cache is bounded, closes what it evicts, and keeps what is in use', async (t) => {
  const db = open(t)
  await transact(db, () =>
    Promise.all(Array.from({ length: 600 }, (_, n) => star(db, n % 9 ? `-- ${n}` : '-- hot'))),
  )
  const texts = (await prepared(db)).map(({ statement }) => statement.split('-- ')[1])
  assert.equal(texts.length, 256)
  assert.deepEqual(
    ['hot', '599', '1'].map((tag) => texts.includes(tag)),
    [true, true, false],
  )
})

test('changing a result does not change the next one', async (t) => {
  const db = open(t)
  for (let round = 0; round < 3; round++) {
    const { rows, fields } = await db.run(() => db.query('SELECT $1::int AS n', [1]))
    assert.deepEqual([rows, fields[0].name], [[{ n: 1 }], 'n'])
    fields[0].name = 'changed'
  }
})

test('a statement that failed when it was first prepared works afterwards', async (t) => {
  const db = open(t)
  const divide = (n) => db.run(() => db.query('SELECT 6 / $1::int AS n', [n]))
  await rejection(divide(0))
  assert.deepEqual((await divide(2)).rows, [{ n: 3 }])
})

const FIRST = {
  'a lone statement': (db) => db.run(() => star(db)),
  'a lone statement with settings': (db) => db.run(() => star(db), { settings: { 'app.tenant': '1' } }),
  "a transaction's first": (db) =>
    transact(db, () => Promise.all([star(db), star(db)]).then(([rows]) => rows)),
  'the first, in an atomic': (db) => transact(db, () => db.runAtomic(() => star(db))),
  'the first, in an atomic with a deadline': (db) =>
    transact(db, () => db.runAtomic(() => star(db), { timeoutMillis: 60_000 })),
}
for (const [name, work] of Object.entries(FIRST)) {
  test(`${name} recovers unseen from a new column and from DISCARD ALL`, async (t) => {
    const db = open(t)
    await work(db)
    await widen()
    assert.deepEqual(await work(db), [{ a: 1, b: 2 }])
    await db.run(() => db.query('DISCARD ALL'))
    assert.deepEqual(await work(db), [{ a: 1, b: 2 }])
  })
}

test('later in a transaction a stale plan fails once per connection, and retry covers it', async (t) => {
  const db = open(t)
  const work = async () => {
    await db.query('SELECT 1')
    return [await star(db), await star(db, '-- another')]
  }
  await transact(db, work)
  await widen()
  await assert.rejects(transact(db, work), { code: '0A000' })
  assert.deepEqual(await transact(db, work), [[{ a: 1, b: 2 }], [{ a: 1, b: 2 }]])
  await server.admin('ALTER TABLE wide DROP b')
  assert.deepEqual(await transact(db, work, { retry: 1 }), [[{ a: 1 }], [{ a: 1 }]])
})

test('a statement that the server lost later in a transaction names the option', async (t) => {
  const db = open(t)
  await db.run(() => star(db))
  const error = await rejection(
    transact(db, () => db.query("DO $$ BEGIN EXECUTE 'DEALLOCATE ALL'; END $$").then(() => star(db))),
  )
  assert.ok(error instanceof PreparedStatementLost)
  assert.match(error.message, /prepare to false/)
  assert.deepEqual(await db.run(() => star(db)), [{ a: 1 }])
})

test('a statement whose parameter changed type fails at most once', async (t) => {
  const db = open(t)
  const find = () => db.run(() => db.query('SELECT 1 FROM wide WHERE a = $1', [1]))
  await find()
  await server.admin('ALTER TABLE wide ALTER a TYPE text')
  await find().catch(() => {})
  assert.equal((await find()).rowCount, 1)
})

test("a borrower's own transaction does not fail on a stale first statement", async (t) => {
  const db = open(t)
  await db.run(() => star(db))
  await widen()
  const client = await db.pool.connect()
  await client.query('BEGIN')
  await client.query('SET TRANSACTION ISOLATION LEVEL SERIALIZABLE')
  assert.deepEqual(await star(client).finally(client.release), [{ a: 1, b: 2 }])
})

test("a statement that was parsed under one session's settings does not serve another's", async (t) => {
  const db = open(t)
  const midnight = (TimeZone) =>
    db.run(() => db.one("SELECT '2020-01-02'::timestamptz AS at, $1::int", [1]), { settings: { TimeZone } })
  const [utc, tokyo] = [await midnight('UTC'), await midnight('Asia/Tokyo')]
  assert.equal(utc.at - tokyo.at, 9 * 3_600_000)

  for (const schema of ['a', 'b']) {
    await server.admin(`CREATE SCHEMA ${schema}; CREATE TYPE ${schema}.mood AS ENUM ('fine');
      CREATE TABLE ${schema}.moods (mood ${schema}.mood)`)
    await db.run(() => db.query('INSERT INTO moods VALUES ($1)', ['fine']), {
      settings: { search_path: schema },
    })
  }
})

test("tenants that differ only in the application's own settings share a statement", async (t) => {
  const db = open(t)
  for (const tenant of ['1', '2']) await db.run(() => star(db), { settings: { 'app.tenant': tenant } })
  assert.equal((await prepared(db)).filter(({ statement }) => statement.includes('wide')).length, 1)
})

test("after a minute a statement is parsed again, and so takes up a column's new type", async (t) => {
  const db = open(t)
  const store = () => db.run(() => db.query('UPDATE wide SET a = $1', ['007']))
  await store()
  await server.admin('ALTER TABLE wide ALTER a TYPE text')
  const later = Date.now() + 60_001
  t.mock.method(Date, 'now', () => later)
  await store()
  assert.deepEqual(await server.admin('SELECT a FROM wide'), [{ a: '007' }])
})
