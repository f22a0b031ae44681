import assert from 'node:assert/strict'
import { test } from 'node:test'
import { freshDatabase } from '../support/database.js'

const server = await freshDatabase()

// Other libraries are called in these ways, so a newcomer tries them first.
for (const method of ['query', 'one', 'oneOrNone', 'many', 'any', 'none']) {
  test(`db.${method} used as a tag says to use sql`, async (t) => {
    const db = server.open(t)
    const advice = { name: 'TypeError', message: /sql`/ }
    await assert.rejects(
      db.run(() => db[method]`SELECT 1`),
      advice,
    )
    await assert.rejects(
      db.run(() => db[method]`SELECT ${1}, ${2}, ${3}`),
      advice,
    )
  })
}

test('db.cursor given values in place of options says where they go', async (t) => {
  const db = server.open(t)
  const read = async () => {
    for await (const row of db.cursor('SELECT $1::int', [1])) assert.fail(row)
  }
  await assert.rejects(db.run(read), { name: 'TypeError', message: /\{ text, values \}/ })
})
