import assert from 'node:assert/strict'
import { test } from 'node:test'
import pg from 'pg'
import { freshDatabase, SEND_MODES } from '../support/database.js'
import { sourceFor } from '../support/send-modes.js'
import { rejection, transact } from '../support/numbers.js'

const server = await freshDatabase()
await server.admin('CREATE TABLE kinds (n int CHECK (n > 0))')

const throwing = (what) => () => {
  throw new Error(what)
}
const CASES: Record<string, [any, any?]> = {
  'no values': ["SELECT 1 AS a, 'x' AS b, NULL AS c, '{\"k\": 1}'::json AS d"],
  values: [
    'SELECT $1::int, $2::text, $3::bytea, $4::int[], $5::jsonb, $6::timestamptz, $7::bool',
    [1, 'é😀', Buffer.from([0, 255]), [1, null], { a: 1 }, new Date(0), undefined],
  ],
  'long values': [
    'SELECT $1::text AS a, $2::bytea AS b, $3::text AS c',
    ['é'.repeat(40_000), Buffer.alloc(70_000, 7), 'x'.repeat(97)],
  ],
  'a value that serialises to nothing': ['SELECT $1::json AS j', [{ toJSON() {} }]],
  toPostgres: ['SELECT $1::int4range AS r', [{ toPostgres: () => '[1,5)' }]],
  'a toPostgres that throws': ['SELECT $1::text', [{ toPostgres: throwing('cannot') }]],
  'no rows': ['SELECT $1::int AS n WHERE false', [1]],
  'no columns': ['SELECT FROM generate_series(1, $1::int)', [2]],
  'repeated and odd column names': ['SELECT $1::int AS a, 2 AS a, 3 AS "constructor"', [1]],
  'a write': ['INSERT INTO kinds SELECT generate_series(1, $1::int)', [3]],
  'a command': ['LOCK kinds; SET LOCAL work_mem = 1024'],
  rowMode: [{ text: 'SELECT $1::int, 2', values: [1], rowMode: 'array' }],
  'values beside a config': [{ text: 'SELECT $1::int AS n', values: [1] }, [2]],
  'type parsers': [
    { text: 'SELECT $1::int AS n', values: [1], types: { getTypeParser: () => (text) => `<${text}>` } },
  ],
  'a type parser that throws': [
    { text: 'SELECT $1::int AS n', values: [1], types: { getTypeParser: () => throwing('unparsable') } },
  ],
  binary: [{ text: 'SELECT $1::int AS n', values: [7], binary: true }],
  'binary without values': [{ text: 'SELECT 7 AS n', binary: true }],
  'a name': [{ name: 'one', text: 'SELECT $1::int AS n', values: [1] }],
  'a name without values': [{ name: 'two', text: 'SELECT 2 AS n' }],
  pages: [{ text: 'SELECT generate_series(1, 5) AS n', rows: 2 }],
  'several statements': ['SELECT 1 AS a; SELECT 2 AS b, 3 AS c;'],
  'several statements with values': ['SELECT $1::int; SELECT 2', [1]],
  'a trailing semicolon and comment': ['SELECT $1::int AS n; -- done', [1]],
  nothing: [''],
  'only a comment': ['-- nothing'],
  'a syntax error': ['SELEC 1'],
  'a constraint error': ['INSERT INTO kinds VALUES ($1)', [-1]],
  'an error halfway through the rows': ['SELECT 1 / (3 - n) FROM generate_series(1, $1::int) n', [5]],
  'a missing value': ['SELECT $1::int'],
  'too many values': ['SELECT 1', [1]],
  'COPY from nothing': ['COPY kinds FROM STDIN'],
}

const summary = (result) =>
  Array.isArray(result)
    ? result.map(summary)
    : { ...pick(result, ['command', 'rowCount', 'oid', 'rows', 'fields']), kind: result.constructor.name }
const pick = (object, keys) => Object.fromEntries(keys.map((key) => [key, object[key]]))
const outcomeOf = (promise) =>
  promise.then(summary, (error) => ({
    ...pick(error, ['code', 'detail', 'position', 'constraint', 'severity']),
    message: error.message.replace(/"pga_\w+"/, '""'),
    kind: error.constructor.name,
  }))
/** Older versions of `pg` write into the config that they are given. */
const fresh = ([query, values]: [any, any?]): [any, any] => [
  typeof query === 'string' ? query : { ...query },
  values,
]

for (const send of SEND_MODES) {
  test(`results and errors are what plain pg gives (${send})`, async (t) => {
    const db = server.open(t, { max: 1, send })
    const Client = send === 'native' ? pg.native!.Client : pg.Client
    const config: any = send === 'pipeline' ? sourceFor(send, server.config).source : server.config
    for (const [name, args] of Object.entries(CASES)) {
      // pg-native throws these from its socket's handler, never answers, or sends the text "undefined".
      if (send === 'native' && /throws|COPY|to nothing/.test(name)) continue
      const plain = new Client(config).on('error', () => {})
      await plain.connect()
      const expected = await outcomeOf(plain.query(...fresh(args)))
      await plain.end()

      // Twice, as the second time meets a prepared statement.
      for (let round = 0; round < 2; round++) {
        assert.deepEqual(await db.run(() => outcomeOf(db.query(...fresh(args)))), expected, `${name}, alone`)
        let batched
        await transact(db, () => {
          const before = db.query('SELECT $1::int', [1])
          batched = outcomeOf(db.query(...fresh(args)))
          return Promise.all([before, batched, db.query('SELECT $1::int', [2])])
        }).catch(() => {})
        assert.deepEqual(await batched, expected, `${name}, in a batch`)
      }
    }
  })

  test(`an error's stack reaches the caller (${send})`, async (t) => {
    const db = server.open(t, { send })
    async function theCaller() {
      await db.query('SELECT 1 / $1::int', [0])
    }
    async function throughOne() {
      await db.one('SELECT 1 / 0')
    }
    async function theCommitter() {
      await db.runTransaction(() =>
        db.query('CREATE TABLE d (n int UNIQUE INITIALLY DEFERRED); INSERT INTO d VALUES (1), (1)'),
      )
    }
    assert.match((await rejection(db.run(theCaller))).stack, /theCaller/)
    assert.match((await rejection(transact(db, theCaller))).stack, /theCaller/)
    assert.match((await rejection(db.run(throughOne))).stack, /throughOne/)
    assert.match((await rejection(db.run(theCommitter))).stack, /theCommitter/)
  })
}

test("a pool's own type parsers apply", async (t) => {
  const db = server.open(t, { types: { getTypeParser: () => (text) => `<${text}>` } as any })
  assert.deepEqual((await transact(db, () => db.query('SELECT $1::int AS n', [1]))).rows, [{ n: '<1>' }])
})

test('a named statement is parsed once, and its name cannot be used for another text', async (t) => {
  const db = server.open(t, { max: 1, send: 'batch' })
  const named = (text, n) => db.query({ name: 'mine', text, values: [n] })
  const results = await transact(db, () =>
    Promise.allSettled([
      named('SELECT $1::int AS n', 1),
      named('SELECT $1::int AS n', 2),
      named('SELECT -$1::int AS n', 3),
    ]),
  )
  assert.deepEqual(
    results.map((result: any) => result.value?.rows[0].n ?? /must be unique/.test(result.reason.message)),
    [1, 2, true],
  )
  assert.deepEqual((await db.run(() => db.query({ name: 'mine', values: [4] } as any))).rows, [{ n: 4 }])
})

test('values are taken at the call', async (t) => {
  const db = server.open(t, { send: 'batch' })
  const values = [[1]]
  const result = db.run(() => db.query('SELECT $1::int[] AS list', values))
  values[0].push(2)
  assert.deepEqual((await result).rows, [{ list: [1] }])
})
