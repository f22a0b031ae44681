import assert from 'node:assert/strict'
import { test } from 'node:test'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection } from '../support/numbers.js'
import { startProxy } from '../support/proxy.js'

const server = await freshDatabase()
const { insert, stored } = await numbersTable(server)
// A built-in role that is neither a superuser nor the tables' owner. One of our own would outlast the database.
const role = 'pg_monitor'
await server.admin(`
  CREATE TABLE notes (tenant text, body text);
  INSERT INTO notes VALUES ('a', 'of a'), ('b', 'of b');
  ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
  CREATE POLICY own ON notes USING (tenant = current_setting('app.tenant', true));
  GRANT ALL ON notes TO ${role};
  CREATE SCHEMA "Odd, schema"; CREATE TABLE "Odd, schema".only_here ()`)

const as = (tenant) => ({ settings: { 'app.tenant': tenant, role } })
const NOTES = 'SELECT body FROM notes'

function routes(db, text) {
  const borrowed = (texts) => async () => {
    using held = await db.getConnection()
    let result
    for (const each of texts) result = await held.connection.query(each)
    return result
  }
  const inTransaction = (fn) => () => db.runTransaction(fn)
  return [
    () => db.query(text),
    () => db.query(`SELECT 1; ${text}`).then((results) => results[1]),
    () => db.pool.query(text),
    borrowed([text]),
    borrowed(['BEGIN', text]),
    borrowed(['BEGIN', 'COMMIT', text]),
    borrowed(['BEGIN; SELECT 1; ROLLBACK', text]),
    borrowed(['BEGIN', 'SAVEPOINT a', 'SELECT 1', 'ROLLBACK TO a', text]),
    inTransaction(() => db.query(text)),
    inTransaction(borrowed([text])),
    inTransaction(() => db.detach(() => db.query(text))),
    inTransaction(() => rejection(db.runAtomic(() => db.query('SELECT 1 / 0'))).then(() => db.query(text))),
  ]
}

test('two tenants interleave on a pool of one, and each sees only its rows, by every route', async (t) => {
  const db = server.open(t, { max: 1 })
  const visit = (tenant) =>
    db.run(async () => {
      for (const route of routes(db, NOTES))
        assert.deepEqual((await route()).rows, [{ body: `of ${tenant}` }])
    }, as(tenant))
  await Promise.all([visit('a'), visit('b')])
})

test("a tenant cannot write another's row", async (t) => {
  const db = server.open(t)
  await assert.rejects(
    db.run(() => db.query("INSERT INTO notes VALUES ('b', 'forged')"), as('a')),
    { code: '42501' },
  )
})

test('the next session sees none of it, and the setting then reads as an empty string', async (t) => {
  const db = server.open(t, { max: 1 })
  const text =
    "SELECT coalesce(current_setting('app.tenant', true), '') AS tenant, current_user = session_user AS own"
  for (const route of [...routes(db, NOTES), ...routes(db, 'SELECT 1 / 0')]) {
    await db.run(route, as('a')).catch(() => {})
    assert.deepEqual((await db.run(() => db.query(text))).rows, [{ tenant: '', own: true }])
  }
})

test('values stay text, whichever way they are sent', async (t) => {
  const db = server.open(t)
  for (const value of ["'; DROP TABLE notes; --", 'back\\slash\\', '$1 $$ "x", é😀\n', 'DEFAULT', '']) {
    const settings = { 'app.tenant': value }
    const select = await db.run(() => db.query("SELECT current_setting('app.tenant') AS value"), { settings })
    const show = await db.run(() => db.query('SHOW app.tenant'), { settings })
    assert.deepEqual([select.rows[0].value, show.rows[0]['app.tenant']], [value, value])
  }
})

test('values are parameters, not SQL text, ahead of an ordinary statement', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = server.open(t, proxy.config)
  await db.run(() => db.query(NOTES), as('secret'))
  assert.deepEqual(proxy.statements, [
    'BEGIN',
    'SELECT set_config($1, $2, true), set_config($3, $4, true)',
    NOTES,
    'COMMIT',
  ])
})

test('a leading SET TRANSACTION still works', async (t) => {
  const db = server.open(t)
  const work = async () => {
    await db.query('SET TRANSACTION ISOLATION LEVEL SERIALIZABLE')
    return (await db.query("SELECT body, current_setting('transaction_isolation') AS level FROM notes")).rows
  }
  assert.deepEqual(await db.run(() => db.runTransaction(work), as('a')), [
    { body: 'of a', level: 'serializable' },
  ])
})

test('a leading LOCK runs under the settings, and ahead of the snapshot', async (t) => {
  const db = server.open(t)
  const work = async () => {
    await db.query('LOCK only_here')
    await server.admin('INSERT INTO numbers VALUES (1)')
    return (await db.query('SELECT n FROM numbers')).rows
  }
  const settings = { search_path: '"Odd, schema", PUBLIC' }
  assert.deepEqual(
    await db.run(() => db.runTransaction(work, { isolation: 'repeatable read' }), { settings }),
    [{ n: 1 }],
  )
})

test('a setting that the server refuses fails the statement, which does not run', async (t) => {
  const db = server.open(t, { max: 1 })
  const settings = { role: 'no_such_role' }
  for (const work of [
    () => insert(db, 1),
    () => db.runTransaction(() => rejection(db.runAtomic(() => insert(db, 2))).then(() => insert(db, 3))),
  ]) {
    await assert.rejects(db.run(work, { settings }), /no_such_role/)
  }
  assert.deepEqual(await stored(), [])
})

test('a lone statement fails if its commit does', async (t) => {
  const db = server.open(t)
  const twice = () => db.query('INSERT INTO checked_at_commit VALUES ($1), ($1)', [1])
  await assert.rejects(db.run(twice), { code: '23505' })
  await assert.rejects(db.run(twice, { settings: { 'app.tenant': 'a' } }), { code: '23505' })
})

test('a procedure cannot commit the settings away, and VACUUM needs a session without any', async (t) => {
  const db = server.open(t)
  await server.admin('CREATE PROCEDURE commits() LANGUAGE plpgsql AS $$ BEGIN COMMIT; END $$')
  await assert.rejects(
    db.run(() => db.query('CALL commits()'), as('a')),
    { code: '2D000' },
  )
  await assert.rejects(
    db.run(() => db.query('VACUUM notes'), as('a')),
    { code: '25001' },
  )
  await db.run(() => db.query('VACUUM notes'))
})

test('a malformed setting is a TypeError that names it and not its value', async (t) => {
  const db: any = server.open(t)
  for (const settings of [{ 'app.tenant': undefined }, { 'app.tenant': 42 }, { 'app.tenant': 'secret\0' }]) {
    await assert.rejects(
      db.run(() => {}, { settings }),
      { name: 'TypeError', message: /^(?!.*secret).*app\.tenant/ },
    )
  }
  await assert.rejects(
    db.run(() => {}, { settings: { 'a b': '1' } }),
    /"a b"/,
  )
  await assert.rejects(
    db.run(() => {}, { settings: new Map([['role', role]]) }),
    /"settings"/,
  )
})
