import assert from 'node:assert/strict'
import { test } from 'node:test'
import { NoSessionAvailable, sql, TransactionControl, UnexpectedRowCount } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'

const server = await freshDatabase()
const REFUSED = Symbol('refused')
const [first, second] = [{ n: 1 }, { n: 2 }]
const BY_COUNT = {
  one: [REFUSED, first, REFUSED],
  oneOrNone: [null, first, REFUSED],
  many: [REFUSED, [first], [first, second]],
  any: [[], [first], [first, second]],
  none: [null, REFUSED, REFUSED],
}

for (const [shape, outcomes] of Object.entries(BY_COUNT)) {
  test(`${shape} answers for no row, one row and two`, async (t) => {
    const db = server.open(t)
    await db.run(async () => {
      for (const [count, expected] of outcomes.entries()) {
        for (const args of [
          [sql`SELECT generate_series(1, ${count}::int) n`],
          ['SELECT generate_series(1, $1::int) n', [count]],
        ]) {
          if (expected !== REFUSED) assert.deepEqual(await db[shape](...args), expected)
          else {
            await assert.rejects(db[shape](...args), (error: Error) => {
              assert.match(error.message, new RegExp(`db.${shape}\\(\\) expects .* returned ${count}\\.`))
              return error instanceof UnexpectedRowCount
            })
          }
        }
      }
    })
  })
}

test('rows that are returned count, not rows that are changed', async (t) => {
  const db = server.open(t)
  await server.admin('CREATE TABLE changed (n int)')
  await db.run(async () => {
    assert.equal(await db.none('INSERT INTO changed VALUES (1), (2)'), null)
    await assert.rejects(db.one('DELETE FROM changed WHERE n = 1'), UnexpectedRowCount)
  })
  assert.deepEqual(await server.admin('SELECT n FROM changed'), [second])
})

test('a wrong count undoes the write only inside a transaction', async (t) => {
  const db = server.open(t)
  await server.admin('CREATE TABLE guarded (n int)')
  const insert = () => db.one('INSERT INTO guarded VALUES (1), (2) RETURNING n')
  await assert.rejects(db.run(db.transaction(insert)), UnexpectedRowCount)
  assert.deepEqual(await server.admin('SELECT n FROM guarded'), [])
  await assert.rejects(db.run(insert), UnexpectedRowCount)
  assert.deepEqual(await server.admin('SELECT n FROM guarded'), [first, second])
})

test('of several commands the last one counts, and a config keeps its row mode', async (t) => {
  const { run, one } = server.open(t)
  await run(async () => {
    assert.deepEqual(await one('SELECT generate_series(1, 3); SELECT 2 n'), second)
    assert.deepEqual(await one({ text: 'SELECT 1, 2', rowMode: 'array' } as never), [1, 2])
  })
})

test('shapes keep the rules of query', async (t) => {
  const db = server.open(t)
  await assert.rejects(db.any('SELECT 1'), NoSessionAvailable)
  await db.run(async () => {
    await assert.rejects(db.none('COMMIT'), TransactionControl)
    await assert.rejects(db.one('SELECT 1 / 0'), { code: '22012' })
    await assert.rejects(db.one(7 as never), TypeError)
  })
})
