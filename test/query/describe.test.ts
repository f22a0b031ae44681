import assert from 'node:assert/strict'
import { Socket } from 'node:net'
import { test } from 'node:test'
import { DeadlineExceeded, sql } from 'pg-ambient'
import { freshDatabase, SEND_MODES } from '../support/database.js'
import { allBack, PROTOCOL } from './support.js'

const server = await freshDatabase()
await server.admin(`CREATE TYPE mood AS ENUM ('calm');
  CREATE TABLE things (id serial, name varchar(20), price numeric(8, 2), moods mood[])`)
const types = (columns) => columns.map(({ name, type }) => `${name} ${type}`)

test('gives names and types, and runs nothing', async (t) => {
  const db = server.open(t, PROTOCOL)
  const columns = await db.run(() => db.describe(sql`INSERT INTO things (name) VALUES (${'a'}) RETURNING *`))
  assert.deepEqual(columns[0], { name: 'id', type: 'integer', dataTypeID: 23 })
  assert.deepEqual(types(columns.slice(1)), [
    'name character varying(20)',
    'price numeric(8,2)',
    'moods mood[]',
  ])
  assert.deepEqual(await server.admin('SELECT is_called FROM things_id_seq'), [{ is_called: false }])
})

test('works on a stream that cannot be corked, as pg does', async (t) => {
  const stream = () => Object.assign(new Socket(), { cork: undefined, uncork: undefined })
  const db = server.open(t, { ...PROTOCOL, stream })
  assert.deepEqual(types(await db.run(() => db.describe('SELECT 1 AS a'))), ['a integer'])
})

test('needs no values, and keeps columns that share a name', async (t) => {
  const db = server.open(t, PROTOCOL)
  const columns = await db.run(() => db.describe('SELECT $1::date AS a, 1 / 0 AS a'))
  assert.deepEqual(types(columns), ['a date', 'a integer'])
})

test('a statement without a result has no columns, and leaves its transaction alone', async (t) => {
  const db = server.open(t, PROTOCOL)
  await db.run(
    db.transaction(async () => {
      await db.none('CREATE TEMP TABLE mine (n int) ON COMMIT DROP')
      for (const text of ['DROP TABLE mine', 'COMMIT', '']) assert.deepEqual(await db.describe(text), [])
      assert.deepEqual(types(await db.describe('TABLE mine')), ['n integer'])
    }),
  )
})

test("a bad query gives PostgreSQL's error, and the connection is reused", async (t) => {
  const db = server.open(t, { ...PROTOCOL, max: 1 })
  await db.run(async () => {
    const before = await db.one('SELECT pg_backend_pid()')
    await assert.rejects(db.describe('SELECT absent FROM things'), { code: '42703' })
    await assert.rejects(db.describe('SELECT 1; SELECT 2'), { code: '42601' })
    assert.deepEqual(await db.one('SELECT pg_backend_pid()'), before)
  })
})

test("obeys the session's settings", async (t) => {
  const db = server.open(t, PROTOCOL)
  await server.admin('CREATE SCHEMA other; CREATE TABLE other.things (flag bool)')
  const columns = await db.run(() => db.describe('TABLE things'), { settings: { search_path: 'other' } })
  assert.deepEqual(types(columns), ['flag boolean'])
})

test('obeys the deadline while it waits for a lock', async (t) => {
  const db = server.open(t, PROTOCOL)
  const holder = await server.connect(t)
  await holder.query('BEGIN; LOCK things')
  let described
  await assert.rejects(
    db.run(() => (described = db.describe('TABLE things')), { timeoutMillis: 200 }),
    DeadlineExceeded,
  )
  await assert.rejects(described, DeadlineExceeded)
  await holder.query('ROLLBACK')
  await allBack(server, db)
})

for (const send of SEND_MODES.filter((mode) => mode !== 'batch' && mode !== 'prepare')) {
  test(`a ${send} source refuses it and stays usable`, async (t) => {
    const db = server.open(t, { send, max: 1 })
    await db.run(async () => {
      await assert.rejects(db.describe('SELECT 1'), /JavaScript client|pipeline mode/)
      assert.deepEqual(await db.one('SELECT 1 n'), { n: 1 })
    })
  })
}
