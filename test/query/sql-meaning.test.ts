import assert from 'node:assert/strict'
import { test } from 'node:test'
import { sql } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { warningsOf } from './warnings.js'

const server = await freshDatabase()
const { raw } = sql
const list = ['a', 'b']

// A warning is raised once for each place, so each case is written out.
const DOUBTFUL: Record<string, (() => unknown)[]> = {
  ARRAY_IN_LIST: [
    () => sql`a IN (${list})`,
    () => sql`a not in( /* names */ ${list} )`,
    () => sql`a IN ('c', ${list})`,
    () => sql`a = ANY(ARRAY[${list}])`,
    () => sql`a IN (${sql.join([list])})`,
    () => sql`a ${raw('IN')} ${sql`(${list})`}`,
  ],
  SET_OR_MAP: [
    () => sql`a = ANY(${new Set(list)})`,
    () => sql.set({ a: new Map() }),
    () => sql.json(new Set(list)),
  ],
  ESCAPE_REWRITTEN: [
    () => sql`a ~ '\$5'`,
    () => sql`replace(a, '\', '/')`,
    () => sql`a ~ '\{1}'`,
    () => sql`a = 'C:\temp'`,
    () => sql`'\xdeadbeef'::bytea`,
    () => sql`a ~ '\bword'`,
    () => sql`U&'\0'`,
    () => sql`E'it\'s'`,
    () => sql`a ~ E'\\d'`,
    () => sql`$$\n$$`,
    () => sql`a -- splits at \n b`,
    () => sql`a -- a remark \
      AND b`,
  ],
  FRAGMENTS_JOIN: [
    () => sql`LIMIT 1${raw('0')}`,
    () => sql`${sql`a`}${sql`b`}`,
    () => sql`${sql`'a'`}${sql``}${sql`'b'`}`,
    () => sql`${sql.identifier('a')}${sql.identifier('b')}`,
    () => sql`a <${raw('> b')}`,
    () => sql`a %${raw('-1')}`,
    () => sql`SELECT e${raw("'a'")}`,
    () => sql`1${raw('.5')}`,
    () => sql.join([sql`a`, sql`b`], ''),
  ],
}
for (const [code, cases] of Object.entries(DOUBTFUL)) {
  test(`warns of ${code}, once for each place`, async () => {
    for (const build of cases)
      assert.deepEqual(await warningsOf(() => [build(), build()]), [code], String(build))
  })
}

test('what means what it says raises no warning', async () => {
  for (const build of [
    () => sql`a = ANY(${list}) AND b IN (${'x'}) AND c IN (${list}::text[]) AND d IN (f(${list}))`,
    () => sql`INSERT INTO t VALUES (${list}); SELECT a IN (SELECT 1, ${list}), 'IN (' || ${list} || ')'`,
    () => sql`a ~ '\\d\\\\' AND b = E'\n\t\\n\\\\d' \n AND c = '\`\${'`,
    () =>
      sql`events_${raw('2024')} WHERE a=${raw('-1')} AND b > interval '1${raw('0')} days' AND ${sql`t`}.${sql`c`}`,
    () => sql`a LIKE${raw("'b'")} AND ${sql.json([1])}::text = ${raw('c')}`,
  ]) {
    assert.deepEqual(await warningsOf(build), [], String(build))
  }
})

test('two pieces never join into a comment, except inside quotes', async (t) => {
  const db = server.open(t)
  const row = await db.run(() =>
    db.one(sql`SELECT 5-${raw('-1')} AS a, ${raw('5-')}${sql``}-2 AS b, '-${raw('-')}' AS c`),
  )
  assert.deepEqual(row, { a: 6, b: 7, c: '--' })
  assert.equal(sql`a /${raw('* b')}`.text, 'a / * b')
})

test("another copy's fragment is spliced in, or refused, but is never a parameter", async (t) => {
  const db = server.open(t, {}, { requireSession: false })
  const { Fragment: Other } = await import('../../src/query/tag/fragment.js?another-copy' as string)
  assert.notEqual(Other, raw('').constructor)
  const theirs = new Other(['upper(', ')'], ['hi'])
  assert.deepEqual(await db.one(sql`SELECT ${1}::int AS n, ${theirs} AS v`), { n: 1, v: 'HI' })
  assert.equal(Other.weave(['SELECT ', ''], [sql`lower(${'a'})`]).text, 'SELECT lower($1)')
  assert.throws(() => sql`${[theirs]}`, /use sql.join/)

  // As the first release made them.
  class Fragment {
    text = 'now()'
    values = []
  }
  assert.throws(() => sql`SELECT ${new Fragment()}`, {
    name: 'TypeError',
    message: /older copy of pg-ambient/,
  })
  await assert.rejects(db.one('SELECT $1::text', [theirs]), {
    name: 'TypeError',
    message: /cannot be a parameter/,
  })
})
