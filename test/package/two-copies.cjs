// Run by tarball.test.ts, in a project where `other` is a package with a copy of its own.
const assert = require('node:assert/strict')
const pg = require('pg')
const ours = require('pg-ambient')
const theirs = require('other')

async function main() {
  assert.notEqual(ours.createDatabase, theirs.createDatabase)
  const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL, max: 1 })
  const [db, beside] = [ours, theirs].map(({ createDatabase }) => createDatabase(pool, { prepare: true }))
  const one = (database, query) => database.run(() => database.one(query))

  // A fragment is SQL to both copies, and never a value.
  const fragment = theirs.sql`upper(${'hi'}) AS ${theirs.sql.identifier('Text')}`
  assert.deepEqual(await one(db, ours.sql`SELECT ${fragment}`), { Text: 'HI' })
  assert.deepEqual(await one(db, theirs.sql`SELECT ${fragment}`), { Text: 'HI' })

  // The copies prepare statements on one connection, and their names do not clash.
  for (let round = 0; round < 3; round++) {
    assert.deepEqual(await one(db, ours.sql`SELECT ${1}::int + 1 AS n`), { n: 2 })
    assert.deepEqual(await one(beside, theirs.sql`SELECT ${1}::int + 2 AS n`), { n: 3 })
  }

  // A session of one copy is none of the other's.
  assert.equal(await db.run(() => beside.session), undefined)

  // An error has the same name and code in both, and a copy refuses a Database whose insides it cannot reach.
  await assert.rejects(beside.query('SELECT'), { name: 'NoSessionAvailable', code: 'NO_SESSION_AVAILABLE' })
  await assert.rejects(theirs.sandbox(db), { name: 'TypeError', message: /copy of pg-ambient/ })

  for (const database of [beside, db]) await database.end()
  await pool.end()
  console.log('done')
}

void main()
