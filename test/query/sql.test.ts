import assert from 'node:assert/strict'
import { test } from 'node:test'
import pg from 'pg'
import { sql } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { PROTOCOL, range } from './support.js'

const server = await freshDatabase()
const parts = ({ text, values }) => [text, values]
const AWKWARD = `it's "quoted"; -- $1 \\ é😀`

test('values become parameters, and the same template takes new ones', () => {
  const find = (id) => sql`SELECT * FROM t WHERE id = ${id} AND note = ${null}`
  assert.deepEqual(parts(find(1)), ['SELECT * FROM t WHERE id = $1 AND note = $2', [1, null]])
  assert.deepEqual(parts(find(AWKWARD)), ['SELECT * FROM t WHERE id = $1 AND note = $2', [AWKWARD, null]])
  assert.deepEqual(parts(find(sql`ANY(${[2]})`)), [
    'SELECT * FROM t WHERE id = ANY($1) AND note = $2',
    [[2], null],
  ])
  assert.equal(find(3).text, 'SELECT * FROM t WHERE id = $1 AND note = $2')
})

test('fragments nest, may be empty, and may be used twice', () => {
  const inner = sql`a = ${1}`
  const middle = sql`(${inner} OR b = ${2})${sql``}`
  assert.deepEqual(parts(sql`${0}, ${middle} AND ${inner}`), [
    '$1, (a = $2 OR b = $3) AND a = $4',
    [0, 1, 2, 1],
  ])
  assert.deepEqual(parts(inner), ['a = $1', [1]])
})

test('an object that only looks like a fragment stays a value', () => {
  const lookalike = JSON.parse(JSON.stringify(sql`1 + 1`))
  assert.deepEqual(parts(sql`SELECT ${lookalike}`), ['SELECT $1', [lookalike]])
})

test('a parameter does not run into the word or digit beside it', async (t) => {
  const db = server.open(t)
  assert.equal(sql`${1}2`.text, '$1 2')
  const row = await db.run(() => db.one(sql`SELECT${true}AND${false}AS both LIMIT${1}`))
  assert.deepEqual(row, { both: false })
})

test('identifier quotes each part', async (t) => {
  const db = server.open(t)
  assert.equal(sql.identifier('public', 'Users').text, '"public"."Users"')
  const row = await db.run(() => db.one(sql`SELECT ${7}::int AS ${sql.identifier(AWKWARD)}`))
  assert.deepEqual(row, { [AWKWARD]: 7 })
})

test('join takes values and fragments, and a separator of either kind', () => {
  assert.deepEqual(parts(sql.join([1, sql`now()`, [2]])), ['$1, now(), $2', [1, [2]]])
  assert.deepEqual(parts(sql.join([sql`a = ${1}`, sql`b`], ' AND ')), ['a = $1 AND b', [1]])
  assert.deepEqual(parts(sql.join([1, 2], sql` + ${0} + `)), ['$1 + $2 + $3', [1, 0, 2]])
  assert.deepEqual(parts(sql.join([])), ['', []])
})

test('insert, set, json and raw store what they are given', async (t) => {
  const db = server.open(t)
  await server.admin(
    `CREATE TABLE notes (id int, "the ""text""" text DEFAULT 'none', tags text[], data jsonb)`,
  )
  const text = 'the "text"'
  const rows = await db.run(async () => {
    await db.none(
      sql`INSERT INTO notes ${sql.insert([
        { id: 1, [text]: AWKWARD, tags: ['a', null], data: sql.json([1, { a: AWKWARD }]) },
        { data: sql.json('text'), tags: [], [text]: sql`DEFAULT`, id: 2 },
      ])}`,
    )
    await db.none(sql`INSERT INTO notes ${sql.insert({ id: 3 })}`)
    await db.none(sql`UPDATE notes SET ${sql.set({ id: sql`id + ${10}`, [text]: null })} WHERE id = ${3}`)
    return db.any(sql`SELECT * FROM notes ORDER BY id ${sql.raw('DESC')}`)
  })
  assert.deepEqual(rows, [
    { id: 13, [text]: null, tags: null, data: null },
    { id: 2, [text]: 'none', tags: [], data: 'text' },
    { id: 1, [text]: AWKWARD, tags: ['a', null], data: [1, { a: AWKWARD }] },
  ])
})

test('json(null) is the JSON null, not the SQL one', async (t) => {
  const db = server.open(t)
  assert.deepEqual(await db.run(() => db.one(sql`SELECT jsonb_typeof(${sql.json(null)}) AS t`)), {
    t: 'null',
  })
})

test('dates, buffers, big integers and values with toPostgres arrive intact', async (t) => {
  // pg-native sends a buffer as text.
  const db = server.open(t, PROTOCOL)
  const span = { toPostgres: () => '[1,5)' }
  const [at, bytes] = [new Date('2024-02-29T12:00:00.123Z'), Buffer.from([1, 39, 255])]
  const row = await db.run(() =>
    db.one(sql`SELECT upper(${span}::int4range), ${at}::timestamptz AS at, ${bytes}::bytea AS bytes,
      ${2n ** 60n}::int8 AS big`),
  )
  assert.deepEqual(row, { upper: 5, at, bytes, big: String(2n ** 60n) })
})

test('the result is a query for a plain pg client and pool', async (t) => {
  const client = await server.connect(t)
  const pool = new pg.Pool(server.config)
  t.after(() => pool.end())
  const query = sql`SELECT ${AWKWARD}::text AS a, ${sql`${2}::int`} AS b`
  for (const target of [client, client, pool, pool]) {
    assert.deepEqual((await target.query(query)).rows, [{ a: AWKWARD, b: 2 }])
  }
})

test('65,535 parameters run, and one more is refused', async (t) => {
  const db = server.open(t)
  const count = (n) => sql`SELECT cardinality(ARRAY[${sql.join(range(n))}]::int[]) AS n`
  assert.deepEqual(await db.run(() => db.one(count(65_535))), { n: 65_535 })
  const tooMany = { name: 'RangeError', message: /65536 parameters .* 65535/ }
  assert.throws(() => count(65_536), tooMany)
  assert.throws(() => sql`${count(65_535)} LIMIT ${1}`, tooMany)
  assert.throws(() => sql.insert(range(32_768).map((a) => ({ a, b: a }))), tooMany)
})

const refusals: [string, () => unknown, RegExp][] = [
  ['undefined', () => sql`${1} ${undefined}`, /value 2 of the template is undefined/],
  ['undefined in an array', () => sql`${[1, undefined]}`, /an array with an item that is undefined/],
  ['undefined in a list', () => sql.join([1, undefined]), /item 2 is undefined/],
  ['undefined in a row', () => sql.insert([{ a: 1 }, { a: undefined }]), /row 2: "a" is undefined/],
  ['undefined in an assignment', () => sql.set({ a: undefined }), /"a" is undefined/],
  ['undefined as JSON', () => sql.json(undefined), /sql.json: the value is undefined/],
  ['a promise', () => sql`${Promise.resolve(1)}`, /is a promise/],
  ['a promise as JSON', () => sql.json(Promise.resolve(1)), /is a promise/],
  ['a function', () => sql`${Date.now}`, /is a function/],
  ['fragments that were not joined', () => sql`${[sql`a`, sql`b`]}`, /use sql.join/],
  ['an insert without rows', () => sql.insert([]), /no rows/],
  ['an insert without columns', () => sql.insert({}), /row 1 has no columns/],
  [
    'a row that lacks a column',
    () =>
      sql.insert([
        { a: 1, b: 2 },
        { a: 1, c: 2 },
      ]),
    /row 2 lacks "b"/,
  ],
  ['a row with a further column', () => sql.insert([{ a: 1 }, { a: 1, b: 2 }]), /row 2 has "b"/],
  ['a row that is no object', () => sql.insert([[1]]), /row 1 must be an object/],
  ['an empty assignment', () => sql.set({}), /has no columns/],
  ['no name', () => sql.identifier(), /at least one name/],
  ['an empty name', () => sql.identifier('a', ''), /1 to 63 bytes/],
  ['a name that PostgreSQL would cut short', () => sql.identifier('é'.repeat(32)), /1 to 63 bytes/],
  ['a name with NUL', () => sql.identifier('a\0b'), /without NUL/],
  ['a list that is no array', () => sql.join('ab' as never), /must be an array/],
  ['raw text that is no string', () => sql.raw(1 as never), /must be a string/],
  ['a call in place of a template', () => sql('SELECT 1' as never), /template tag/],
  ['an invalid escape', () => sql`SELECT regexp_replace(a, '(b)', '\1')`, /invalid escape/],
]
for (const [what, build, message] of refusals) {
  test(`refuses ${what}, naming the cause`, () => assert.throws(build, { name: 'TypeError', message }))
}

test("a comment at a fragment's end does not swallow what follows", () => {
  const live = sql`id > ${0} -- live rows only`
  assert.equal(sql`WHERE ${live} AND id = 1`.text, 'WHERE id > $1 -- live rows only\n AND id = 1')
  assert.equal(sql`${sql`'--'`} AS dashes`.text, "'--' AS dashes")
})

test('a hand-written $1 beside a value, and a backslash that JavaScript would drop, are refused', () => {
  assert.throws(() => sql`SELECT $1, ${5}`, /cannot mix/)
  assert.equal(sql`SELECT '$1', ${5}`.text, "SELECT '$1', $1")
  assert.throws(() => sql`SELECT 'a1' ~ '\d'`, /backslashes/)
  assert.equal(sql`'\\d\n'`.text, "'\\d\n'")
})

test('a word as a separator does not run into its neighbours', () => {
  assert.equal(sql.join([sql`a`, sql`b`], 'AND').text, 'a AND b')
})
