import assert from 'node:assert/strict'
import { symlink } from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { pathToFileURL } from 'node:url'
import { loadQueries, NoSessionAvailable, QueryFileError, sql, UnexpectedRowCount } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { folderOf } from './folder.js'
import { collect } from './support.js'

const server = await freshDatabase()

async function load(t, files, options?) {
  return loadQueries(server.open(t, {}, { requireSession: false }), await folderOf(t, files), options)
}

const naming =
  (file: string, cause: RegExp, kind: any = QueryFileError) =>
  (error: Error) => {
    assert.ok(error instanceof kind, error)
    assert.ok(error.message.includes(file), error.message)
    assert.match(error.message, cause)
    return true
  }

test('files become functions, subfolders nest, and all else is passed over', async (t) => {
  const names = [
    'get-user',
    'get_order',
    'GetItem',
    'GET_NOTE',
    'get total.v2',
    'listAll',
    'constructor',
    'état',
  ]
  const queries = await load(t, {
    ...Object.fromEntries(names.map((name) => [`${name}.sql`, `SELECT '${name}' AS file`])),
    'upper.SQL': 'SELECT 1',
    'monthly-reports/by_year/top.sql': 'SELECT 7 AS n',
    'notes/README.md': 'Not SQL',
    'upper.sql~': '',
    '._upper.sql': Buffer.from([0, 5, 22, 7]),
  })
  const expected = [
    'getUser',
    'getOrder',
    'getItem',
    'getNote',
    'getTotalV2',
    'listAll',
    'constructor',
    'état',
  ]
  assert.deepEqual(Object.keys(queries).sort(), [...expected, 'upper', 'monthlyReports'].sort())
  for (const [at, name] of expected.entries()) assert.deepEqual(await queries[name](), [{ file: names[at] }])
  assert.deepEqual(await queries.monthlyReports.byYear.top(), [{ n: 7 }])
})

test('the folder may be a URL, and links are followed', async (t) => {
  const db = server.open(t)
  const [shared, folder] = [await folderOf(t, { 'one.sql': 'SELECT 1 AS n' }), await folderOf(t, {})]
  await symlink(shared, join(folder, 'shared'))
  await symlink(join(shared, 'one.sql'), join(folder, 'alias.sql'))
  await symlink(join(shared, 'absent'), join(folder, 'dangling.txt'))
  const queries = await loadQueries(db, pathToFileURL(folder))
  assert.deepEqual(await db.run(() => Promise.all([queries.shared.one(), queries.alias()])), [
    [{ n: 1 }],
    [{ n: 1 }],
  ])
})

test('named parameters come from an object and positional ones from the arguments', async (t) => {
  const { named, positional } = await load(t, {
    'named.sql': 'SELECT :b::int AS b, :a::text AS a, :b + 1 AS next, :list::int[] AS list LIMIT:max',
    'positional.sql': 'SELECT $2::text AS b, $1::int[] AS a',
  })
  const a = `'; -- :b $1`
  assert.deepEqual(await named({ a, b: 0, list: null, max: 1, unused: 1 }), [
    { b: 0, a, next: 1, list: null },
  ])
  assert.deepEqual(await positional([1, 2], null), [{ b: null, a: [1, 2] }])
})

const LEFT_ALONE: [string, unknown][] = [
  [`'1'::int + :n::int`, 3],
  [`':x ' || 'it''s :x' || E' \\' :x' || :n`, `:x it's :x ' :x2`],
  ['$$:x $1$$ || $tag$ $$ :x$tag$ || :n', ':x $1 $$ :x2'],
  [`(SELECT ":x" FROM (SELECT :n::int AS ":x") q)`, 2],
  ['/* :x /* :x */ $1 */ :n::int -- :x\n', 2],
  [
    'list[lo:hi] || list[2:hi] || list[:lo] || list[hi:] || list[lo : hi] || :n::int',
    [1, 2, 2, 1, 2, 3, 1, 2, 2],
  ],
  [
    'list[abs(lo):abs(hi)] || list[(:n)] || list[lo + :n] || list[1: :n] || list[(:n):(:n)]',
    [1, 2, 2, 3, 1, 2, 2],
  ],
  ['ARRAY[:n::int, :n] || (ARRAY[[:n::int], [5]])[2][1]', [2, 2, 5]],
  ['extract(day FROM make_interval(days := :n, hours:=lo))::int', 2],
]
for (const [expression, expected] of LEFT_ALONE) {
  test(`finds only the parameters in ${JSON.stringify(expression)}`, async (t) => {
    const { query } = await load(t, {
      'query.sql': `SELECT ${expression} AS v FROM (SELECT ARRAY[1, 2, 3] AS list, 1 AS lo, 2 AS hi) given`,
    })
    assert.deepEqual(await query({ n: 2 }), [{ v: expected }])
  })
}

test('a comment picks the shape, and any is the default', async (t) => {
  const body = 'SELECT generate_series(1, $1::int) AS n;'
  const shapes = ['one', 'oneOrNone', 'many', 'any', 'none', 'cursor']
  const queries = await load(t, {
    ...Object.fromEntries(
      shapes.map((shape) => [`${shape}.sql`, `-- A title\n-- returns: ${shape}\n${body}`]),
    ),
    'plain.sql': `SELECT '-- returns: one' WHERE false -- it returns: nothing`,
  })
  assert.deepEqual(await queries.one(1), { n: 1 })
  assert.deepEqual([await queries.oneOrNone(0), await queries.none(0)], [null, null])
  assert.deepEqual([await queries.any(0), await queries.plain()], [[], []])
  assert.deepEqual([await queries.many(1), await collect(queries.cursor(1))], [[{ n: 1 }], [{ n: 1 }]])
  for (const [shape, count] of Object.entries({ one: 0, oneOrNone: 2, many: 0, none: 1 })) {
    await assert.rejects(
      queries[shape](count),
      naming(`${shape}.sql`, /the query returned/, UnexpectedRowCount),
    )
  }
})

test('the comment may be written in the ways that people do', async (t) => {
  const comments = [
    '--returns:oneOrNone',
    '-- Returns : ONE_OR_NONE ',
    '--- returns: one or none.',
    '/* returns: one-or-none */',
  ]
  comments.push('/**\n * A title\n * returns: oneOrNone\n */')
  const queries = await load(
    t,
    Object.fromEntries(comments.map((comment, n) => [`q${n}.sql`, `SELECT WHERE false;\n${comment}`])),
  )
  assert.deepEqual(
    await Promise.all(Object.values(queries).map((query) => query())),
    comments.map(() => null),
  )
})

test('camelCase renames the keys of rows in every shape, and not what they hold', async (t) => {
  const body = `SELECT 1 AS user_id, 2 AS _rank, 3 AS "alreadyCamel", 4 AS line_2, '{"a_b": 1}'::json AS raw_json`
  const files = Object.fromEntries(
    ['one', 'many', 'cursor'].map((shape) => [`${shape}.sql`, `-- returns: ${shape}\n${body}`]),
  )
  const queries = await load(
    t,
    {
      ...files,
      'absent.sql': `-- returns: oneOrNone\n${body} WHERE false`,
      'clash.sql': 'SELECT 1 a_b, 2 "aB"',
    },
    { camelCase: true },
  )
  const row = { userId: 1, _rank: 2, alreadyCamel: 3, line2: 4, rawJson: { a_b: 1 } }
  assert.deepEqual(
    [await queries.one(), await queries.many(), await collect(queries.cursor())],
    [row, [row], [row]],
  )
  assert.equal(await queries.absent(), null)
  await assert.rejects(queries.clash(), naming('clash.sql', /both be named "aB"/))
  assert.equal((await (await load(t, files)).one()).user_id, 1)
})

test("the functions run in their caller's scope", async (t) => {
  const db = server.open(t, { max: 1 })
  const files = {
    'reset.sql': 'DROP TABLE IF EXISTS tags;\nCREATE TABLE tags (tag_name text);',
    'add.sql': 'INSERT INTO tags VALUES (:name)',
    'scan.sql': '-- returns: cursor\nSELECT tags.* FROM tags, generate_series(1, 5000)',
  }
  const queries = await loadQueries(db, await folderOf(t, files), { camelCase: true })
  await assert.rejects(queries.reset(), NoSessionAvailable)
  await db.run(queries.reset)
  const work = db.transaction(async () => {
    await queries.add({ name: 'draft' })
    for await (const { tagName } of queries.scan()) throw new Error(tagName)
  })
  await assert.rejects(db.run(work), { message: 'draft' })
  assert.deepEqual(await server.admin('TABLE tags'), [])
})

test('a missing or unusable parameter names the file and the parameter', async (t) => {
  const { named, positional, rows } = await load(t, {
    'named.sql': 'SELECT :id::int, :length::int',
    'positional.sql': 'SELECT $1::int, $2::int',
    'rows.sql': '-- returns: cursor\nSELECT :id::int',
  })
  await assert.rejects(named(), naming('named.sql', /:id is missing/))
  await assert.rejects(named({ id: 1, length: undefined }), naming('named.sql', /:length is missing/))
  await assert.rejects(named({ id: Promise.resolve(1) }), naming('named.sql', /:id is a promise/))
  await assert.rejects(named({ id: sql.json(1) }), naming('named.sql', /:id is a piece of SQL/))
  for (const given of ['text', [1, 2], null])
    await assert.rejects(named(given), naming('named.sql', /one object, \{ id, length \}/))
  await assert.rejects(positional(1), naming('positional.sql', /\$2 is missing/))
  await assert.rejects(positional(1, 2, 3), naming('positional.sql', /given 3 arguments, and takes 2/))
  assert.throws(() => rows({}), naming('rows.sql', /:id is missing/))
})

const SAMPLE = `-- returns: one\nSELECT :id::int AS id, -- the key\n  'café 😀\nline two' AS note\n`
const utf16 = (text) => Buffer.from(text, 'utf16le')
const SAVED = {
  'a byte-order mark': `\ufeff${SAMPLE}`,
  'two byte-order marks': `\ufeff\ufeff${SAMPLE}`,
  CRLF: SAMPLE.replaceAll('\n', '\r\n'),
  'CR alone': SAMPLE.replaceAll('\n', '\r'),
  'CRLF that was converted twice': SAMPLE.replaceAll('\n', '\r\r\n'),
  'an end-of-file character': `${SAMPLE}\x1a`,
  'no final line break': SAMPLE.trimEnd(),
  'UTF-16 LE and CRLF': utf16(`\ufeff${SAMPLE.replaceAll('\n', '\r\n')}`),
  'UTF-16 BE': utf16(`\ufeff${SAMPLE}`).swap16(),
  'UTF-16 LE without a mark': utf16(SAMPLE),
  'UTF-16 BE without a mark': utf16(SAMPLE).swap16(),
}
for (const [how, content] of Object.entries(SAVED)) {
  test(`a file saved with ${how} loads the same`, async (t) => {
    const { query } = await load(t, { 'query.sql': content })
    assert.deepEqual(await query({ id: 7 }), { id: 7, note: 'café 😀\nline two' })
  })
}

const utf32 = (text: string) => Buffer.from(Uint32Array.from(text, (letter) => letter.codePointAt(0)!).buffer)
const BROKEN: [string, string | Buffer, RegExp][] = [
  ['in Latin-1', Buffer.from(`SELECT\r\n1,\r\n'café'`, 'latin1'), /not UTF-8 or UTF-16 text \(see line 3\)/],
  ['in UTF-32', utf32(`\ufeff${SAMPLE}`), /not UTF-8 or UTF-16/],
  ['in UTF-16 that was cut short', utf16(`\ufeff${SAMPLE}`).subarray(0, -1), /not UTF-8 or UTF-16/],
  [
    'with the colours of a terminal',
    '\n\x1b[1mSELECT\x1b[0m 1',
    /line 2 has the invisible character U\+001B/,
  ],
  [
    'with a no-break space',
    `SELECT '\u00a0' -- \u00a0\nAS\u00a0n`,
    /line 2 has the invisible character U\+00A0/,
  ],
  ['that is empty', '', /is empty/],
  ['with only a mark, comments and a semicolon', '\ufeff-- returns: one\n ;', /is empty/],
  ['with an open quote', `SELECT 1,\n'oops`, /opens on line 2 is never closed/],
  ['with an open comment', `SELECT 1 /* oops`, /opens on line 1 is never closed/],
  ['with an unknown shape', '-- returns: first\nSELECT 1', /"returns: first" is not one of one, oneOrNone/],
  ['with prose for a shape', '-- returns: one row a day\nSELECT 1', /"returns: one row a day" is not one of/],
  ['with two shapes', '-- returns: one\n-- returns: many\nSELECT 1', /more than one "returns:"/],
  ['with both kinds of parameter', 'SELECT :a, $1', /mixes :name and \$1/],
  ['with parameters and two statements', 'SELECT :a; SELECT 2', /single statement/],
  ['with transaction control', 'BEGIN; SELECT 1; COMMIT', /db.transaction\(\)/],
]
for (const [what, content, cause] of BROKEN) {
  test(`a file ${what} is refused by name`, async (t) => {
    await assert.rejects(
      load(t, { 'good.sql': SAMPLE, 'sub/bad.sql': content }),
      naming(join('sub', 'bad.sql'), cause),
    )
  })
}

test('names that clash or cannot be used are refused, naming the files', async (t) => {
  const loading = (...names) => load(t, Object.fromEntries(names.map((name) => [name, 'SELECT 1'])))
  await assert.rejects(
    loading('get-user.sql', 'get_user.sql'),
    naming('get-user.sql', /get_user.sql would both be named "getUser"/),
  )
  await assert.rejects(loading('users.sql', 'users/all.sql'), naming('users.sql', /both be named "users"/))
  await assert.rejects(loading('then.sql'), naming('then.sql', /cannot be named "then"/))
  await assert.rejects(loading('_.sql'), naming('_.sql', /cannot be named ""/))
})

test('a wrong folder, database or option is refused', async (t) => {
  const db = server.open(t)
  const folder = await folderOf(t, { 'README.md': '' })
  await assert.rejects(loadQueries(db, folder), naming(folder, /no \.sql file/))
  await assert.rejects(loadQueries(db, join(folder, 'absent')), { code: 'ENOENT', message: /absent/ })
  await assert.rejects(loadQueries(db, undefined as never), {
    name: 'TypeError',
    message: /loadQueries: the folder/,
  })
  await assert.rejects(loadQueries({} as never, folder), { name: 'TypeError', message: /createDatabase/ })
  await assert.rejects(loadQueries(db, folder, { camelcase: true } as never), /unknown option "camelcase"/)
})
