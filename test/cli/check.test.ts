import assert from 'node:assert/strict'
import { after, test } from 'node:test'
import { freshDatabase } from '../support/database.js'
import { check } from './support.js'

const reader = `reader_${process.pid}_${Date.now()}`
after(() => server.admin(`DROP OWNED BY ${reader}; DROP ROLE ${reader}`))
const server = await freshDatabase()
await server.admin(`
  CREATE TABLE users (id int PRIMARY KEY, name text, data jsonb); INSERT INTO users VALUES (1);
  CREATE TABLE notes (tenant text); CREATE INDEX ON notes (tenant); CREATE SEQUENCE counter;
  ALTER TABLE notes ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON notes USING (tenant = current_setting('app.tenant'));
  CREATE PROCEDURE wipe() BEGIN ATOMIC DELETE FROM users; END;
  CREATE ROLE ${reader}; GRANT SELECT (id) ON users TO ${reader}; GRANT SELECT ON notes TO ${reader}`)

const IMPORT = `import { sql, type Sql } from 'pg-ambient'\n`

test("an error shows its line, a caret and PostgreSQL's hint", async (t) => {
  const { status, stderr, stdout } = await check(t, server.url, {
    'a.sql': `-- Names.\nSELECT :first_id::int,\n\t'😀', nam FROM users`,
  })
  assert.equal(
    stderr,
    `a.sql:3:8: column "nam" does not exist\n  3 | \t'😀', nam FROM users\n    | \t      ^\n` +
      '  hint: Perhaps you meant to reference the column "users.name".\n',
  )
  assert.deepEqual([status, stdout], [1, 'Checked 1 SQL file and 0 tags: 1 error.\n'])
})

test('every error of every file is reported', async (t) => {
  const { errors } = await check(t, server.url, {
    'a.sql':
      '-- name: a\nSELECT a;\n-- name: b\n-- returns: first\nSELECT 1;\n-- name: c\nSELECT 1; SELECT c; SELEC 2',
    'b.sql': 'DELETE FROM users WHERE id = @id',
    'c.sql': '-- nullable: nme\nSELECT :name IS NULL',
    'd.sql': '-- returns: one\nDELETE FROM users',
    'e.sql': 'INSERT INTO users VALUES (:id) ON CONFLICT (name) DO NOTHING',
    'f.sql': Buffer.from("SELECT\n'café'", 'latin1'),
    'g.sql': 'SELECT 1; COMMIT',
    'h.sql': 'SELECT 1 +\n\n',
    'node_modules/x.sql': 'wrong',
    '.hidden/x.sql': 'wrong',
  })
  assert.deepEqual(
    errors.map((error) => error.split(' ').slice(0, 4).join(' ')),
    [
      'a.sql:2:8: column "a" does',
      'a.sql:4:1: "returns: first" is',
      'a.sql:7:18: column "c" does',
      'a.sql:7:21: syntax error at',
      'b.sql:1:30: @id is another',
      'c.sql:1:1: "nullable:" lists nme,',
      'c.sql:2:1: could not determine',
      'd.sql:2:1: "returns: one" expects',
      'e.sql:1:1: there is no',
      'f.sql:2:5: it is not',
      'g.sql:1:11: it holds transaction',
      'h.sql:1:11: syntax error at',
    ],
  )
  assert.match(errors[6], /parameter :name$/)
})

test('no statement is run', async (t) => {
  const statements = [
    'DELETE FROM users',
    `SELECT nextval('counter')`,
    'EXPLAIN ANALYZE DELETE FROM users',
    'CALL wipe()',
    'DROP TABLE users',
  ]
  statements.push(
    'WITH d AS (DELETE FROM users) SELECT 1; TRUNCATE users',
    'SELECT 1 INTO made',
    'DO $$ BEGIN DELETE FROM users; END $$',
  )
  const { errors } = await check(
    t,
    server.url,
    Object.fromEntries(statements.map((text, at) => [`${at}.sql`, text])),
  )
  assert.deepEqual(errors, [])
  assert.deepEqual(await server.admin(`SELECT id, is_called, to_regclass('made') FROM users, counter`), [
    { id: 1, is_called: false, to_regclass: null },
  ])
})

test('--role finds missing grants, and a policy that needs a setting raises no alarm', async (t) => {
  const files = {
    'id.sql': 'SELECT id FROM users WHERE id = :id',
    'name.sql': 'SELECT name FROM users WHERE id = :id',
    'notes.sql': 'TABLE notes',
  }
  assert.deepEqual((await check(t, server.url, files)).errors, [])
  assert.deepEqual((await check(t, server.url, files, '--role', reader)).errors, [
    'name.sql:1:1: permission denied for table users',
  ])
  assert.deepEqual((await check(t, server.url, files, '--role', `it's`)).errors, [
    `pg-ambient: role "it's" does not exist`,
  ])
})

test('of a migration, what depends on its earlier statements is only checked for syntax', async (t) => {
  const start = 'BEGIN;\nCREATE TABLE fresh (n int);\nINSERT INTO fresh VALUES (1);\n'
  const { errors, stdout } = await check(t, server.url, {
    'good.sql': `${start}COMMIT;`,
    'bad.sql': `${start}CREATE TABEL x ();`,
  })
  assert.deepEqual(errors, ['bad.sql:4:8: syntax error at or near "TABEL"'])
  assert.match(stdout, /^not checked: good.sql:3:1: only its syntax/m)
})

test('tags are checked with their fragments, helpers and branches', async (t) => {
  const program = (name: string) => `${IMPORT}const COLUMNS = sql\`id, ${name}\`
export const a = (id: number) => db.one<Row>(sql\`SELECT \${COLUMNS} FROM users WHERE id = \${id}\`)
export const b = (x) => sql\`SELECT '\\\\d\\u0041', \${x}::int, ${name} FROM \${sql.identifier('public', 'users')}\`
export const c = (x) => sql\`INSERT INTO users \${sql.insert({ id: x, ${name}: x, data: sql.json(x) })}\`
export const d = (x) => sql\`UPDATE users SET \${sql.set({ '${name}': x })} WHERE id IN (\${sql.join([1, x])})\`
export const e = (x, y) => sql\`SELECT FROM users WHERE true \${x ? sql\`AND ${name} = \${x}\` : sql\`\`} \${y ? sql\`LIMIT 1\` : sql\`\`}\`
export const f = (COLUMNS: string) => sql\`SELECT FROM users WHERE name = \${COLUMNS}\`
export function g() { const inner = sql\`SELECT 1 WHERE u.${name} = ''\`; return sql\`SELECT (\${inner}) FROM users u\` }`
  const good = await check(t, server.url, { 'a.ts': program('name') })
  assert.deepEqual([good.stderr, good.stdout], ['', 'Checked 0 SQL files and 7 tags: 0 errors.\n'])

  const lines = program('nope').split('\n')
  const places = (await check(t, server.url, { 'a.ts': lines.join('\r\n') })).errors.map((error) => {
    const [line, column] = error.split(':').slice(1, 3).map(Number)
    return [line, lines[line - 1].slice(column - 1, column + 3)]
  })
  assert.deepEqual(places, [
    [2, 'nope'],
    [4, 'nope'],
    [5, 'nope'],
    [6, "'nop"],
    [7, 'nope'],
    [9, 'u.no'],
  ])
})

test('the tags that cannot be checked are counted and listed, and are no errors', async (t) => {
  const { status, stdout } = await check(t, server.url, {
    'a.ts': `${IMPORT}import { order } from './order.js'
export const piece = sql\`id > 0\`
export const a = (table) => sql\`SELECT * FROM \${sql.identifier(table)}\`
export const b = (where: Sql) => sql\`SELECT * FROM users \${where}\`
export const c = () => sql\`SELECT * FROM users \${order()}\`
export function d() { let rest = sql\`\`; return sql\`SELECT 1 \${rest}\` }
export const e = (x, y) => sql\`SELECT \${x && y ? sql\`name\` : sql\`1\`} \${x ? sql\`FROM users\` : sql\`\`}\``,
  })
  assert.equal(status, 0)
  assert.deepEqual(stdout.match(/(?<=^not checked: a\.ts:)\d+/gm), ['3', '4', '5', '6', '7', '7', '8'])
  assert.match(stdout, /sql.identifier\(table\) is only known at run time[^]*7 tags could not be checked/)
})

test('mistakes with values are errors', async (t) => {
  const { errors } = await check(t, server.url, {
    'a.ts': `${IMPORT}export const a = (word) => sql\`SELECT FROM users WHERE name LIKE '%\${word}%'\`
export const b = (table: string) => sql\`SELECT FROM \${table}\`
export const c = (id) => sql\`SELECT \${id}::int; SELECT 2\`
export const d = sql\`SELECT name ~ '\\d' FROM users\`
db.query(sql\`SELCT 1\`)`,
  })
  const expected = [
    /2:\d+: a value cannot stand inside quotes/,
    /3:\d+: syntax error/,
    /4:\d+: .* single statement/,
    /5:18: .* invalid escape/,
    /6:14: syntax error/,
  ]
  assert.equal(errors.length, expected.length)
  expected.forEach((pattern, at) => assert.match(errors[at], pattern))
})

test('the tag is found under any name and in any dialect, and nothing else is taken for it', async (t) => {
  const wrong = '`SELECT nope`'
  const { errors } = await check(t, server.url, {
    'a.cjs': `const { sql: q } = require('pg-ambient'); q${wrong}; return`,
    'b.mjs': `import * as ambient from 'pg-ambient'; await ambient.sql${wrong}`,
    'c.tsx': `import { sql } from './db'; export const C = () => <p>it's {db.one(sql${wrong})}</p>`,
    'd.ts': `${IMPORT}@Injectable() export class D { constructor(@Inject() private a: A) {} @T() b() { <any>sql${wrong} } }`,
    'e.ts': `import { sql } from 'drizzle-orm'; sql${wrong}`,
    'f.js': `// sql${wrong}\nconst text = "sql${wrong}", pattern = /sql${wrong}/; mysql${wrong}`,
    'g.ts': `${IMPORT}const = sql${wrong}`,
  })
  assert.deepEqual(
    errors.map((error) => error.replace(/:\d+:\d+:( \w+).*/, '$1')),
    ['a.cjs column', 'b.mjs column', 'c.tsx column', 'd.ts column', 'g.ts the'],
  )
})
