import assert from 'node:assert/strict'
import { test } from 'node:test'
import { freshDatabase } from '../support/database.js'
import { bouncerFor } from './bouncer.js'

const server = await freshDatabase()
await server.admin('CREATE TABLE runs (statement int, given int, job int)')

// Every one takes the same parameters, so the server would accept any in another's place.
const textOf = (n) => `INSERT INTO runs VALUES (${n}, $1, $2) RETURNING statement AS s${n}`

/** Three Databases run eight statements, each in an order of its own. Gives the failures and the writes. */
async function compete(t, prepare) {
  await server.admin('TRUNCATE runs')
  const { port } = await bouncerFor(t, server, 3)
  const dbs = [1, 2, 3].map(() => server.open(t, { port, max: 2, send: 'batch' }, { prepare }))
  const errors = []
  const acknowledged = []
  async function runJob(db, job) {
    const statements = Array.from({ length: 1 + (job % 3) }, (_, i) => (job * 5 + i * (job % 7)) % 8)
    const rows = []
    const work = async () => {
      for (const n of statements) rows.push(await db.one(textOf(n), [n, job]))
    }
    try {
      await db.run(statements.length === 1 ? work : db.transaction(work))
    } catch (error) {
      return errors.push(error)
    }
    assert.deepEqual(
      rows,
      statements.map((n) => ({ [`s${n}`]: n })),
    )
    acknowledged.push(...statements.map((n) => `${job} ${n} ${n}`))
  }
  const jobs = Array.from({ length: 180 }).keys()
  async function call(db) {
    for (const job of jobs) await runJob(db, job)
  }
  await Promise.all([...dbs, ...dbs].map(call))
  const stored = await server.admin(`SELECT concat_ws(' ', job, statement, given) AS run FROM runs`)
  assert.deepEqual(stored.map(({ run }) => run).sort(), acknowledged.sort())
  return { errors, acknowledged }
}

test('with prepare, each statement runs as written and once, or fails and names the option', async (t) => {
  const { errors, acknowledged } = await compete(t, true)
  assert.ok(errors.length > 0 && acknowledged.length > 0)
  for (const error of errors) {
    assert.equal(error.name, 'PreparedStatementLost')
    assert.match(error.message, /PgBouncer.*prepare to false/)
  }
})

test('without prepare, the same work all succeeds', async (t) => {
  assert.deepEqual((await compete(t, false)).errors, [])
})

test('a lone statement that the pooler has lost is prepared again unseen', async (t) => {
  const { port } = await bouncerFor(t, server, 3)
  const db = server.open(t, { port, max: 1, send: 'prepare' })
  const backends = new Set()
  for (let n = 0; n < 6; n++) {
    const row = await db.run(() => db.one('SELECT $1::int AS n, pg_backend_pid() AS pid', [n]))
    assert.equal(row.n, n)
    backends.add(row.pid)
  }
  assert.ok(backends.size > 1)
})

test("a client never reads another's rows with the columns that it remembers", async (t) => {
  await server.admin(`CREATE TABLE shapes AS SELECT 1 AS id, 'old' AS before`)
  const { port } = await bouncerFor(t, server, 1)
  const [one, other] = [1, 2].map(() => server.open(t, { port, max: 1, send: 'prepare' }))
  const read = (db) => db.run(() => db.one('SELECT * FROM shapes WHERE id = $1', [1]))
  assert.deepEqual(await read(one), { id: 1, before: 'old' })
  await server.admin(`ALTER TABLE shapes DROP before, ADD after text DEFAULT 'new'`)
  assert.deepEqual(await read(other), { id: 1, after: 'new' })
  assert.deepEqual(await read(one), { id: 1, after: 'new' })
})
