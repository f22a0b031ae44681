import assert from 'node:assert/strict'
import { readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { format } from 'prettier'
import ts from 'typescript'
import { folderOf } from '../query/folder.js'
import { freshDatabase } from '../support/database.js'
import { readTypes } from './conforms.js'
import { command, generate } from './support.js'

const server = await freshDatabase()
await server.admin(`
  CREATE TYPE mood AS ENUM ('low', 'high');
  CREATE DOMAIN code AS text NOT NULL;
  CREATE TABLE users (id int PRIMARY KEY, name text NOT NULL, nick_name varchar(9), mood mood, code code, data jsonb);
  CREATE TABLE orders (id int8 PRIMARY KEY, user_id int NOT NULL, cents int NOT NULL, note text);
  CREATE VIEW spending AS SELECT u.id, o.cents FROM users u LEFT JOIN orders o ON o.user_id = u.id;
  CREATE FOREIGN DATA WRAPPER nowhere; CREATE SERVER far FOREIGN DATA WRAPPER nowhere;
  CREATE TABLE parted (id int NOT NULL) PARTITION BY LIST (id);
  CREATE FOREIGN TABLE remote PARTITION OF parted DEFAULT SERVER far;
  CREATE VIEW facade AS SELECT id FROM users;
  CREATE FUNCTION blank() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.id = NULL; RETURN NEW; END';
  CREATE TRIGGER blank INSTEAD OF INSERT OR UPDATE ON facade FOR EACH ROW EXECUTE FUNCTION blank();
  CREATE FUNCTION public.lower(int) RETURNS int STRICT RETURN NULL::int`)

/** A column whose name ends in `_` must be nullable, and any other must not. */
const NULLABILITY = [
  'SELECT id, nick_name AS nick_, code AS domain_ FROM users',
  'SELECT id, cents AS cents_ FROM spending',
  'WITH s AS (TABLE spending) SELECT id, cents AS cents_, coalesce(cents, 0) AS total FROM s',
  'SELECT o.id, o.note AS note_ FROM users u LEFT JOIN orders o ON o.user_id = u.id WHERE o.cents > 0',
  'SELECT id, name AS name_, cents AS cents_ FROM users FULL JOIN orders USING (id)',
  'SELECT note FROM orders WHERE note IS NOT NULL',
  'SELECT user_id, sum(cents), max(note) AS note_, array_agg(note), count(note) FROM orders GROUP BY 1',
  'SELECT count(*), sum(cents) AS sum_ FROM orders',
  'SELECT user_id, cents AS cents_, coalesce(cents, 0) AS label, count(*) FROM orders GROUP BY user_id, ROLLUP (cents)',
  'SELECT (SELECT id FROM users LIMIT 1) AS id_, (SELECT count(*) FROM users), EXISTS (TABLE users)',
  'SELECT id, name AS name_ FROM users UNION ALL SELECT user_id, note FROM orders',
  'WITH RECURSIVE r (n, m) AS (SELECT 1, 1 UNION SELECT n + 1, nullif(m, 1) FROM r) SELECT n, m AS m_ FROM r',
  `SELECT lower(name), lower(id) AS own_, data -> 'a' AS key_, now(), name || id AS both FROM users WHERE data IS NOT NULL`,
  'WITH RECURSIVE r (n, m) AS (SELECT 1, 1 UNION ALL SELECT m, NULL FROM r) SEARCH DEPTH FIRST BY n SET o CYCLE n SET c USING p SELECT n AS n_, c FROM r',
  'SELECT row_number() OVER (), lag(id) OVER () AS lag_, sum(id) OVER (ORDER BY id) FROM users',
  'UPDATE orders SET note = NULL WHERE note IS NOT NULL RETURNING id, note AS note_',
  'INSERT INTO facade VALUES (1) RETURNING id AS id_',
  'UPDATE facade SET id = 1 WHERE id = 2 RETURNING id AS id_',
  'SELECT id AS id_ FROM parted WHERE false',
  '-- nullable: b\nSELECT :a::int AS a, :b::int AS b_',
  'SELECT n, place, item AS item_ FROM generate_series(1, 2) n, unnest(ARRAY[1]) WITH ORDINALITY u (item, place)',
  String.raw`SELECT id AS ":expr", 1 AS "a {b) \ ""c", nick_name AS "<> _" FROM users AS "} :x ("`,
  `SELECT nick_name AS "${'{'.repeat(60)}_" FROM users`,
]

test('a column is non-null exactly where that is certain', async (t) => {
  const { text } = await generate(
    t,
    server.url,
    Object.fromEntries(NULLABILITY.map((query, at) => [`q${at}.sql`, query])),
  )
  const { columnsOf, spell } = readTypes(text)
  for (const [at, query] of NULLABILITY.entries()) {
    for (const [name, type] of Object.entries(columnsOf(`q${at}`))) {
      assert.equal(spell(type).endsWith('| null'), name.endsWith('_'), `${name} in ${query}`)
    }
  }
})

test('the compiler takes right calls and refuses wrong ones', async (t) => {
  const files = {
    'users.sql': `-- name: add\n-- returns: one
      INSERT INTO users VALUES (:id, :user.name, :user.nick, :mood, :code, :data) RETURNING id, nick_name, mood;
      -- name: new\n-- returns: oneOrNone\n-- nullable: name\nSELECT id FROM users WHERE name = :name OR mood = ANY(:moods)`,
    'orders/by-user.sql':
      '-- returns: cursor\nSELECT id, ARRAY[id] AS ids, 1 AS twice, note AS twice FROM orders WHERE user_id = $1',
    'orders/note.sql': '-- returns: none\nUPDATE orders SET note = :note WHERE id = :id',
    'orders/copy.sql':
      'INSERT INTO orders VALUES (1, 1, 1, :a), (2, 1, :b::int, :b::text) ON CONFLICT (id) DO UPDATE SET note = :c',
    'set-up.sql': '-- name: a\nCREATE TABLE a (n int);\n-- name: b\nCREATE TABLE b ()',
    'later.sql': 'CREATE TEMP TABLE later (n int); TABLE later',
  }
  const { folder, text } = await generate(t, server.url, files, '--camel-case', '--type', 'bigint=bigint')
  assert.equal(await format(text, { parser: 'typescript', printWidth: 40, semi: false }), text)
  const use = `import type { Queries } from './queries.js'
    declare const q: Queries
    declare const data: Data
    interface Data { length: number }
    type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false
    declare function is<Expected>(): <Actual>(value: Actual, ...same: Same<Actual, Expected> extends true ? [] : [never]) => void
    const given = { id: 1, user: { name: 'a', nick: null }, mood: null, code: 'c', data }
    is<Promise<{ id: number; nickName: string | null; mood: 'low' | 'high' | null }>>()(q.users.add(given))
    is<Promise<{ id: number } | null>>()(q.users.new({ name: null, moods: ['low'] }))
    is<AsyncIterable<{ id: bigint; ids: (string | null)[]; twice: string | null }>>()(q.orders.byUser(1))
    is<Promise<null>>()(q.orders.note({ note: null, id: 1n }))
    is<Promise<never[]>>()(q.orders.copy({ a: null, b: 1, c: null }))
    is<Promise<Record<string, unknown>[]>>()(q.later())
    q.setUp(), q.setUp.a(), q.users.add({ ...given, data: { a: [1] } })
    ${[
      'q.users()',
      'q.users.add({ ...given, code: null })',
      'q.users.add({ ...given, data: [1] })',
      `q.users.add({ ...given, mood: 'odd' })`,
      'q.users.add({ ...given, user: { name: null, nick: null } })',
      'q.orders.note({ note: null, id: null })',
      'q.orders.copy({ a: null, b: null, c: null })',
      'q.orders.byUser()',
    ]
      .map((wrong) => `// @ts-expect-error\n${wrong}`)
      .join('\n')}`
  await writeFile(join(folder, 'use.ts'), use)
  const options = {
    strict: true,
    noUnusedLocals: true,
    skipLibCheck: true,
    types: [],
    lib: ['lib.es2020.d.ts'],
    target: ts.ScriptTarget.ES2022,
  }
  const errors = ts.getPreEmitDiagnostics(ts.createProgram([join(folder, 'use.ts')], options))
  assert.deepEqual(
    errors.map(({ messageText, file, start }) => [messageText, file?.text.slice(start, start! + 60)]),
    [],
  )
})

test('--check writes nothing, and fails if the file is missing or out of date', async (t) => {
  const { folder, out, text } = await generate(t, server.url, { 'a.sql': 'SELECT id FROM users' })
  const checking = (path) => command('types', folder, '--out', path, '--check', '--url', server.url)
  await writeFile(out, text.replaceAll('\n', '\r\n'))
  assert.equal((await checking(out)).status, 0)
  await writeFile(out, text)
  await writeFile(join(folder, 'a.sql'), 'SELECT name FROM users')
  const stale = await checking(out)
  assert.equal(stale.status, 1)
  assert.match(stale.stderr, /queries\.ts:\d+:\d+: it is out of date.*\n.* id: number/)
  assert.equal(await readFile(out, 'utf8'), text)
  assert.match((await checking(join(folder, 'absent.ts'))).stderr, /it is missing/)
  await assert.rejects(readFile(join(folder, 'absent.ts')), { code: 'ENOENT' })
})

test('with any error, all are reported and the file stays as it was', async (t) => {
  const folder = await folderOf(t, {
    'a-b.sql': 'SELECT 1',
    'a_b.sql': 'SELECT nope',
    'clash.sql': 'SELECT 1 a_b, 2 "aB"',
    'control.sql': 'BEGIN; CREATE TABLE c (); COMMIT',
    'queries.ts': 'kept',
  })
  const out = join(folder, 'queries.ts')
  const { status, stderr } = await command('types', folder, '--out', out, '--camel-case', '--url', server.url)
  assert.equal(status, 1)
  assert.match(
    stderr,
    /a_b.sql:1:1: .* both be named "aB"[^]*a_b.sql:1:8: column "nope"[^]*clash.sql:1:1: two of[^]*control.sql:1:1: it holds/,
  )
  assert.equal(await readFile(out, 'utf8'), 'kept')
})

test('--type refuses a type that no column can have', async (t) => {
  const folder = await folderOf(t, { 'a.sql': 'SELECT 1' })
  for (const [given, message] of [
    ['int9=number', /no type "int9"/],
    ['not a type=number', /no type "not a type"/],
    ['code=Code', /"code" is a domain/],
  ] as const) {
    const { status, stderr } = await command(
      'types',
      folder,
      '--out',
      join(folder, 'q.ts'),
      '--type',
      given,
      '--url',
      server.url,
    )
    assert.equal(status, 1)
    assert.match(stderr, message)
  }
})
