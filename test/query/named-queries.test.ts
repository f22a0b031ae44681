import assert from 'node:assert/strict'
import { beforeEach, test } from 'node:test'
import pg from 'pg'
import { loadQueries } from 'pg-ambient'
import { folderOf } from './folder.js'
import { freshDatabase } from '../support/database.js'
import { collect } from './support.js'
import { warningsOf } from './warnings.js'

const server = await freshDatabase()
const [{ version }] = await server.admin(
  `SELECT current_setting('server_version_num')::int / 10000 AS version`,
)
await server.admin('CREATE TABLE t (n int PRIMARY KEY)')
beforeEach(() => server.admin('DELETE FROM t; INSERT INTO t VALUES (1), (2), (3)'))
const stored = async () => (await server.admin('SELECT n FROM t ORDER BY n')).map(({ n }) => n)
const refused = (message: RegExp) => ({ name: 'QueryFileError', message })

async function fileOf(t, source: string, options?) {
  const db = server.open(t, {}, { requireSession: false })
  return (await loadQueries(db, await folderOf(t, { 'q.sql': source }), options)).q
}

test('each named query has its own shape and parameters', async (t) => {
  const q = await fileOf(
    t,
    `-- The numbers.\n\n-- name: list-all\nSELECT n AS the_n FROM t ORDER BY n;\n
-- name: get_one\n-- returns: one\nSELECT n FROM t WHERE n = :n;
-- name: name\n-- returns: cursor\nSELECT $1::int AS n;
-- name: length\n-- returns: none\nDELETE FROM t WHERE n = 1; DELETE FROM t WHERE n = 2`,
    { camelCase: true },
  )
  assert.deepEqual(Object.keys(q).sort(), ['getOne', 'length', 'listAll', 'name'])
  assert.deepEqual(await q.getOne({ n: 2 }), { n: 2 })
  assert.deepEqual(await collect(q.name(7)), [{ n: 7 }])
  await assert.rejects(q(), refused(/q\.sql: it holds several queries.*listAll, getOne, name, length/))
  await assert.rejects(q.getOne({ n: 9 }), { name: 'UnexpectedRowCount', message: /q\.sql, query getOne/ })
  assert.equal(await q.length(), null)
  assert.deepEqual(await q.listAll(), [{ theN: 3 }])
})

const STYLES = {
  'no semicolons': '-- name: count-all\nSELECT count(*) FROM t\n\n--name:clear\nDELETE FROM t',
  sqlc: '-- name: CountAll :many\nSELECT count(*) FROM t;\n-- name: Clear :exec\nDELETE FROM t;',
  aiosql: '-- name: count_all()^\nSELECT count(*) FROM t;\n-- name: clear<!\nDELETE FROM t;',
  HugSQL: '-- :name count-all :? :*\nSELECT count(*) FROM t\n-- :name clear :! :n\nDELETE FROM t',
  pgtyped: '/* @name CountAll */\nSELECT count(*) FROM t;\n/*\n  @name Clear\n*/\nDELETE FROM t;',
  'names of several words': '-- name: Count all\nSELECT count(*) FROM t;\n-- name: clear\nDELETE FROM t;',
  'CRLF and indentation':
    '  -- name: count-all\r\n  SELECT count(*) FROM t;\r\n\t-- name: clear\r\n  DELETE FROM t;',
  'a name after a semicolon': '-- name: count-all\nSELECT count(*) FROM t; -- name: clear\nDELETE FROM t;',
}
for (const [style, source] of Object.entries(STYLES)) {
  test(`queries that are named with ${style} do not run as one`, async (t) => {
    const q = await fileOf(t, source)
    await assert.rejects(q(), refused(/countAll, clear/))
    assert.deepEqual(await q.countAll(), [{ count: '3' }])
    await q.clear()
    assert.deepEqual(await stored(), [])
  })
}

test('a file with one query runs as a whole, whatever its comments say', async (t) => {
  for (const source of [
    '-- returns: one\n-- name: first\nSELECT 1 AS n',
    "-- returns: one\n-- Parameters:\n--   name: the user's name\nSELECT 1 AS n",
    '-- name: first\n--   name: text\n-- returns: one\nSELECT\n-- name: text\n1 AS n;\n-- name: old\n-- SELECT 2',
    '-- name: first\n-- returns: one\nSELECT 1 AS n UNION\n-- name: text\nSELECT 1',
    "-- Name: a; Type: TABLE\nSELECT '\n-- name: a\n';\n-- Name: b\nSELECT 1 AS n -- returns: one",
    '-- name: first\n-- returns: one\nUPDATE t\n-- name: text\nSET n = 1 WHERE n = 1 RETURNING n',
    '-- name: then\n-- returns: one\nSELECT 1 AS n',
  ]) {
    const q = await fileOf(t, source)
    assert.deepEqual(await warningsOf(async () => assert.deepEqual(await q(), { n: 1 })), [], source)
    if (source.includes('first')) assert.deepEqual(await q.first(), { n: 1 })
  }
})

test('a file of several queries that touch no rows still runs as a whole, with a warning', async (t) => {
  const q = await fileOf(
    t,
    '-- name: a\nCREATE TABLE a ();\n-- name: b\nDO $$ BEGIN CREATE TABLE b (); END $$',
  )
  assert.deepEqual(await warningsOf(q), ['SEVERAL_QUERIES'])
  await server.admin('TABLE a; TABLE b')
  for (const write of [
    'TRUNCATE t',
    'DO $$ BEGIN DELETE FROM t; END $$',
    'WITH a AS (DELETE FROM t) TABLE t',
  ]) {
    await assert.rejects(
      (await fileOf(t, `-- name: a\nANALYZE t;\n-- name: b\n${write}`))(),
      refused(/several/),
    )
  }
})

test('names and shapes that would be mixed up are refused with their line', async (t) => {
  for (const [source, message] of [
    ['-- name: a-b\nSELECT 1;\n-- name: a_b\nSELECT 2', /"aB" on line 3 has the name of an earlier one/],
    ['-- name: a\nSELECT 1;\n-- name: old\n-- SELECT 2;\n-- name: b\nSELECT 3', /"old" on line 3 is empty/],
    ['-- name: a\nSELECT 1;\n-- name: then\nSELECT 2', /"then" on line 3 cannot have that name/],
    ['-- name: a\nSELECT 1;\n\n-- returns: one\n-- name: b\nSELECT 2', /"returns:" on line 4 belongs below/],
    ['SET search_path = x;\n-- name: a\nSELECT 1;\n-- name: b\nSELECT 2', /line 1 has no "-- name:"/],
    ['-- name: a\nSELECT 1\n-- name: b\nCOMMIT', /transaction control/],
  ] as const) {
    await assert.rejects(fileOf(t, source), refused(message))
  }
})

test("a value for another loader's placeholder is refused, and nothing is sent", async (t) => {
  const forms = ['@n', '$n', '${n}', '${n:raw}', '$(n)', '$/n/', ':n!', ":'n'", '#{n}', '%(n)s']
  for (const form of [...forms, 'sqlc.arg(n)', "sqlc.narg('n')", 'sqlc.slice(n)']) {
    const remove = await fileOf(t, `DELETE FROM t WHERE n = ${form}`)
    await assert.rejects(remove({ n: 2 }), (error: Error) =>
      error.message.includes(`q.sql: ${form} is another`),
    )
  }
  const remove = await fileOf(t, 'DELETE FROM t WHERE n = @n')
  await assert.rejects(remove(2), refused(/@n/))
  const mixed = await fileOf(t, 'DELETE FROM t WHERE n > :least AND n IN (@n, @other_n)')
  await assert.rejects(
    mixed({ least: 0, n: 1, otherN: 2 }),
    refused(/@n, @other_n are .* Write :n, :other_n/),
  )
  assert.deepEqual(await stored(), [1, 2, 3])
})

test("PostgreSQL's own uses of those signs, and other extra arguments, stay as they are", async (t) => {
  const absolute = await fileOf(t, 'SELECT @n AS v FROM (SELECT -1 AS n) s')
  assert.deepEqual([await absolute(), await absolute({ other: 1 })], [[{ v: 1 }], [{ v: 1 }]])
  const q = await fileOf(
    t,
    "SELECT :n!=1 AS a, list<@list AS b, '@list ${list}' AS c FROM (SELECT ARRAY[1] AS list) s -- $list",
  )
  assert.deepEqual(await q({ n: 1, list: [] }, 'more'), [{ a: false, b: true, c: '@list ${list}' }])
  assert.equal((await (await fileOf(t, 'TABLE t'))(1, { n: 2 })).length, 3)
})

test('a dotted parameter reads a nested value', async (t) => {
  const q = await fileOf(
    t,
    '-- returns: one\nSELECT :user.name AS name, :user.home.zip::int AS zip, :user::json AS whole',
  )
  const user = { name: 'Ann', home: { zip: 150 } }
  assert.deepEqual(await q({ user }), { name: 'Ann', zip: 150, whole: user })
  await assert.rejects(q({ user: { name: 'Ann', home: null } }), refused(/:user\.home\.zip is missing/))
})

const GRAMMAR: [expression: string, expected: unknown, since?: number][] = [
  ['list[CASE WHEN true THEN :n::int ELSE :n END]', 2],
  ['list[CASE :n::int WHEN :n THEN lo END:hi]', [1, 2]],
  ['list[(lo BETWEEN :n AND :n)::int + :n]', 2],
  ['list[:n : :n] || list[:n:hi]', [2, 2]],
  ['list[zone:hi] || list[given.end:hi] || :n::int', [1, 2, 2, 2]],
  ['list[lo OPERATOR(pg_catalog.+) :n]', 3],
  [
    `json_object('a':lo, 'b' :hi, lo:hi, 'c': :n::int, 'd' VALUE :n::int)`,
    { a: 1, b: 2, 1: 2, c: 2, d: 2 },
    16,
  ],
  ['(SELECT json_objectagg(x:hi + :n) FROM unnest(list[1:1]) x)', { 1: 4 }, 16],
  [`json_object(ARRAY['a'], ARRAY[:n::text])`, { a: '2' }],
]
for (const [expression, expected, since = 0] of GRAMMAR) {
  test(`finds only the parameters in ${expression}`, { skip: version < since }, async (t) => {
    const q = await fileOf(
      t,
      `SELECT ${expression} AS v FROM (SELECT ARRAY[1, 2, 3] list, 1 lo, 2 hi, 1 AS zone, 2 AS end) given`,
    )
    assert.deepEqual(await q({ n: 2 }), [{ v: expected }])
  })
}

test('$1 in the body of a routine, or in PREPARE, is no parameter', async (t) => {
  const q = await fileOf(
    t,
    `CREATE FUNCTION next_one(int) RETURNS int RETURN $1 + 1;
     CREATE OR REPLACE PROCEDURE put(int) BEGIN ATOMIC INSERT INTO t VALUES (next_one($1)); END;
     PREPARE find (int) AS SELECT $1; DEALLOCATE find; CALL put(8)`,
  )
  await q()
  assert.deepEqual(await stored(), [1, 2, 3, 9])
})

test('an array in a list is warned of', async (t) => {
  const q = await fileOf(t, `SELECT 'a' IN (:names) AS found`)
  assert.deepEqual(await warningsOf(() => q({ names: 'a' })), [])
  assert.deepEqual(await warningsOf(() => q({ names: ['a'] })), ['ARRAY_IN_LIST'])
})

test("PostgreSQL's error names the file and the line, and keeps its class and code", async (t) => {
  const q = await fileOf(
    t,
    `-- name: typo\nSELECT '😀😀', :a_long_name::int,\n  :b::int, nope FROM t;
-- name: twice\n\nINSERT INTO t VALUES (:n);
-- name: rows\n-- returns: cursor\nSELECT :n::int,\n nope`,
  )
  const failsAt = (code: string, place: string) => (error: any) => {
    assert.equal(error.code, code)
    assert.ok(error instanceof pg.DatabaseError || process.env.TEST_SEND === 'native')
    for (const text of [error.message, error.stack]) assert.ok(text.includes(`q.sql:${place})`), text)
    return true
  }
  await assert.rejects(q.typo({ a_long_name: 1, b: 2 }), failsAt('42703', '3:12'))
  await assert.rejects(q.twice({ n: 1 }), failsAt('23505', '6:1'))
  await assert.rejects(collect(q.rows({ n: 1 })), failsAt('42703', '10:2'))
})

test('a name line in capitals among named queries is warned of, but not one of pg_dump', async (t) => {
  const codes: string[] = []
  const note = (warning: any) => void codes.push(warning.code)
  process.on('warning', note)
  t.after(() => process.off('warning', note))
  for (const [line, expected] of [
    ['t; Type: TABLE', []],
    ['b', ['NAME_IN_CAPITALS']],
  ]) {
    await fileOf(t, `-- name: a\nSELECT 1;\n-- Name: ${line}\nDELETE FROM t;`)
    await new Promise(setImmediate)
    assert.deepEqual(codes, expected)
  }
})
