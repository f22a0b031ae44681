import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { scan } from '../../src/scanner/scan.js'
import { tokenize } from '../../src/scanner/tokens.js'
import { freshDatabase } from '../support/database.js'

const server = await freshDatabase()

const noise = fc
  .array(
    fc.constantFrom(
      ';',
      'COMMIT',
      'END',
      'BEGIN ATOMIC',
      "'",
      '"',
      '\\',
      '$$',
      '$a$',
      '--',
      '/*',
      '*/',
      '\n',
      '\r',
      ' ',
      '(',
      ')',
      'é',
    ),
    { maxLength: 6 },
  )
  .map((parts) => parts.join(''))
const gap = fc.oneof(
  fc.constantFrom(' ', '\n', '\t', '\f'),
  noise.map((text) => ` --${text.replace(/[\n\r]/g, '')}\n`),
  noise.map((text) => ` /* ${text.replace(/[*/]/g, '')} /* ; */ */`),
)
const escaped = (text) => text.replace(/['\\]/g, '\\$&')
const expression = fc.oneof(
  noise.map((text) => `'${text.replaceAll("'", "''")}'`),
  noise.map((text) => `E'${escaped(text)}'`),
  noise.map((text) => `e'a'\n'${escaped(text)}'`),
  noise.map((text) => `$tag$${text}$tag$`),
  noise.map((text) => `1 AS "x${text.replaceAll('"', '""')}"`),
  fc.constantFrom(
    'CASE WHEN true THEN 1 END',
    '1 AS end',
    '1 case',
    '1 AS a$b$',
    'begin atomic FROM (SELECT 1 begin) b',
  ),
)
const plain = fc.oneof(
  fc.tuple(gap, expression).map(([space, value]) => `SELECT${space}${value}`),
  expression.map((value) => `CREATE OR REPLACE PROCEDURE p() BEGIN ATOMIC SELECT ${value}; SELECT 2; END`),
  fc.constantFrom(
    'CREATE OR REPLACE PROCEDURE p() BEGIN ATOMIC END',
    'DO $$ BEGIN PERFORM 1; END $$',
    'CREATE OR REPLACE RULE r AS ON INSERT TO t DO (NOTIFY a; NOTIFY b)',
  ),
)
const control = fc
  .tuple(
    fc.constantFrom('BEGIN', 'start transaction', 'Commit work', 'END', 'ROLLBACK', 'abort and no chain'),
    gap,
  )
  .map(([text, space]) => text.replaceAll(' ', () => space))
const script = fc
  .array(fc.tuple(gap, fc.oneof({ arbitrary: plain, weight: 3 }, { arbitrary: control, weight: 1 }), gap), {
    minLength: 1,
    maxLength: 4,
  })
  .map((commands) => commands.map((parts) => parts.join('')).join(';'))

const KIND_OF_TAG = { BEGIN: 'begin', START: 'begin', COMMIT: 'commit', ROLLBACK: 'rollback' }

/** The tags of the commands that PostgreSQL ran, also ahead of an error. */
async function tagsOf(client, text) {
  const tags: string[] = []
  const note = (message) => tags.push(message.text.split(' ')[0])
  client.connection.on('commandComplete', note)
  const failed = await client.query(text).then(
    () => false,
    () => true,
  )
  client.connection.off('commandComplete', note)
  await client.query('ROLLBACK')
  return { tags, failed }
}

test('it finds the commands and the transaction control that PostgreSQL finds', async (t) => {
  const client = await server.connect(t)
  await client.query('CREATE TABLE t ()')
  const property = fc.asyncProperty(script, async (text) => {
    const { tags, failed } = await tagsOf(client, text)
    assert.equal(failed, false)
    const kinds = scan(text).commands.map((command) => command.control?.kind)
    fc.pre(!(kinds[0] === 'other' && text.includes('\\')))
    assert.deepEqual(
      kinds,
      tags.map((tag) => KIND_OF_TAG[tag]),
    )
  })
  await fc.assert(property, { seed: 1, numRuns: 1000, maxSkipsPerRun: 1 })
})

test('no text hides transaction control from it, whatever a backslash means to the server', async (t) => {
  const client = await server.connect(t)
  let withControl = 0
  const pieces = fc.array(
    fc.constantFrom("'", "\\'", "''", '; COMMIT;', ' --', '\n', 'SELECT ', "E'", '$$', '/*', '*/'),
    { maxLength: 6 },
  )
  for (const conforming of ['on', 'off']) {
    await client.query(`SET standard_conforming_strings = ${conforming}`).catch(() => {})
    const property = fc.asyncProperty(pieces, pieces, async (before, after) => {
      const text = `SELECT '${before.join('')}'; COMMIT; ${after.join('')}`
      if (!(await tagsOf(client, text)).tags.includes('COMMIT')) return
      withControl++
      assert.ok(scan(text).hasControl)
    })
    await fc.assert(property, { seed: 2, numRuns: 1000, examples: [[["\\'"], [' --', "'"]]] })
  }
  assert.ok(withControl > 100)
})

test('tokens cover any text in order, leaving out only white space', () => {
  const property = fc.property(fc.oneof(noise, fc.string({ unit: 'binary' })), (text) => {
    let at = 0
    for (const { start, end } of tokenize(text)) {
      assert.match(text.slice(at, start), /^\s*$/)
      assert.ok(start >= at && end > start)
      at = end
    }
    assert.match(text.slice(at), /^\s*$/)
  })
  fc.assert(property, { seed: 3, numRuns: 2000 })
})

test('it reads the modes and names in transaction control', () => {
  const modes = { isolation: 'repeatable read', readOnly: true, deferrable: false }
  for (const [text, expected] of Object.entries({
    'begin transaction isolation level repeatable read, read only not deferrable; ': { kind: 'begin', modes },
    'SAVEPOINT Sp1': { kind: 'savepoint', name: 'sp1' },
    'release "A ""b"': { kind: 'release', name: 'A "b' },
    'RELEASE savepoint': { kind: 'release', name: 'savepoint' },
    'ROLLBACK WORK TO SAVEPOINT typeorm_1': { kind: 'rollback to', name: 'typeorm_1' },
    'COMMIT AND CHAIN': { kind: 'other' },
    "COMMIT PREPARED 'x'": { kind: 'other' },
    "PREPARE TRANSACTION U&'x'": { kind: 'other' },
    'BEGIN nonsense': { kind: 'other' },
    'PREPARE transaction AS SELECT 1': undefined,
    'PREPARE transaction (int) AS SELECT $1': undefined,
  })) {
    assert.deepEqual(scan(text).commands[0].control, expected, text)
  }
})

test('a valid migration raises no alarm for its backslashes', async (t) => {
  const client = await server.connect(t)
  const routine = `CREATE OR REPLACE FUNCTION f() RETURNS int LANGUAGE plpgsql AS $$
    BEGIN -- it doesn't fail\n IF true THEN RETURN 1; END IF; END; $$`
  const parts = [
    `SELECT length('\\')`,
    `SELECT 'a' LIKE 'b' ESCAPE '\\'`,
    `-- that's all\nSELECT 1`,
    `SELECT 'C:\\', 'd'`,
    routine,
  ]
  const migration = fc.tuple(
    fc.boolean(),
    fc.array(fc.constantFrom(...parts), { minLength: 1, maxLength: 6 }),
  )
  const property = fc.asyncProperty(migration, async ([wrapped, statements]) => {
    const text = (wrapped ? ['BEGIN', ...statements, 'COMMIT;'] : statements).join(';\n')
    const { tags, failed } = await tagsOf(client, text)
    assert.equal(failed, false)
    assert.deepEqual(
      scan(text).commands.map((command) => command.control?.kind),
      tags.map((tag) => KIND_OF_TAG[tag]),
    )
  })
  await fc.assert(property, { seed: 4, numRuns: 300 })
})

test('control that a backslash hides in one command of several counts too', () => {
  assert.equal(
    scan(`BEGIN; SELECT '\\'; SELECT '\\''; COMMIT; --'; COMMIT`).commands[0].control?.kind,
    'other',
  )
})
