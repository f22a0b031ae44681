import assert from 'node:assert/strict'
import { test } from 'node:test'
import { trackSql, untrackSql } from 'pg-ambient/live'
import { freshDatabase } from '../support/database.js'
import { startProxy } from '../support/proxy.js'
import { until } from '../support/wait.js'
import { follow, openCollecting, record } from './support.js'

const server = await freshDatabase()
const [owner, reader, tenant, auditor] = ['owner', 'Reader "x', 'tenant', 'auditor'].map(
  (role) => `${server.name}_${role}`,
)
const quoted = (role) => `"${role.replaceAll('"', '""')}"`
for (const role of [owner, reader, tenant, auditor]) {
  await server.admin(`CREATE ROLE ${quoted(role)} LOGIN PASSWORD 'secret'`)
}
await server.admin(`GRANT CREATE ON DATABASE ${server.name} TO ${owner}; GRANT ALL ON SCHEMA public TO ${owner};
  GRANT pg_read_all_data TO ${auditor}`)

/** Runs SQL as a role that is no superuser. */
const as = (role, text) => server.admin(`SET LOCAL ROLE ${quoted(role)}; ${text}`)
/** The pooler knows no other login, so these go straight to the server. */
const loginAs = (user) => ({ ...server.config, user, password: 'secret' })
const installed = async () =>
  (await server.admin(`SELECT FROM pg_namespace WHERE nspname = 'pgambient'`)).length > 0

test('tracking can be run twice and at once, and untracking leaves nothing behind', async (t) => {
  await server.admin('CREATE TABLE a (id int); CREATE TABLE b (id int) PARTITION BY HASH (id)')
  await server.admin('CREATE TABLE b0 PARTITION OF b FOR VALUES WITH (MODULUS 1, REMAINDER 0)')
  const { db } = openCollecting(t, server)
  await assert.rejects(record(t, db, ['a']), { code: 'TABLE_NOT_TRACKED', message: /public\.a/ })
  await Promise.all([1, 2, 3].map(() => db.run(() => db.query(trackSql(['a', 'b', 'public.a'])))))
  const { reached, summary, gaps, subscription } = await record(t, db, ['a', 'b'])

  const writer = await server.connect(t)
  await writer.query('BEGIN; INSERT INTO a VALUES (1)')
  await server.admin(`SET LOCAL lock_timeout = '10s'; ${trackSql(['a', 'b'])}`)
  await writer.query('INSERT INTO b VALUES (2); COMMIT')
  await reached(2)
  assert.deepEqual([summary(), gaps], [['insert 1', 'insert 2'], []])

  const rows = await follow(t, db, 'SELECT id FROM b')
  await rows.next()
  await subscription.stop()
  await server.admin(untrackSql(['a']))
  assert.equal(await installed(), true)
  for (let i = 0; i < 2; i++) await server.admin(untrackSql(['a', 'b', 'nowhere']))
  assert.equal(await installed(), false)
  assert.deepEqual(await server.admin('SELECT tgname FROM pg_trigger'), [])
  await assert.rejects(rows.next(), { code: 'TABLE_NOT_TRACKED' })
})

test('untracking that loses a deadlock with a reader of changes tries again', async (t) => {
  await server.admin(`CREATE TABLE contested (id int); ${trackSql(['contested'])}`)
  const [polling, gate, migrating] = await Promise.all([1, 2, 3].map(() => server.connect(t)))
  const waits = (client) =>
    until(
      async () =>
        (await server.admin('SELECT FROM pg_locks WHERE pid = $1 AND NOT granted', [client.processID]))
          .length > 0,
    )
  await polling.query(`SET deadlock_timeout = '1min'; BEGIN; TABLE pgambient.changes`)
  await gate.query('BEGIN; TABLE pgambient.config')
  await migrating.query(`SET deadlock_timeout = '10ms'`)

  // The gate stops the migration once it has locked the view, and before it asks for the changes.
  const untracked = migrating.query(untrackSql(['contested']))
  await waits(migrating)
  const polled = polling.query('TABLE pgambient.current_epoch; COMMIT')
  await waits(polling)
  await Promise.all([untracked, polled, gate.query('COMMIT')])
  assert.equal(await installed(), false)
})

test('a watcher whose read meets the dropped schema is told only that its table is untracked', async (t) => {
  await server.admin(`CREATE TABLE last (id int); ${trackSql(['last'])}`)
  const proxy = await startProxy(t, server.pooledConfig)
  const { db, errors } = openCollecting(t, server, proxy.config)
  const { gaps, reasons } = await record(t, db, ['last'], { pollMillis: 600_000 })
  const held = proxy.fault({ action: 'stall', sql: 'AS whole' })
  await server.admin('INSERT INTO last VALUES (1)')
  // A new watcher asks for a poll.
  await (await record(t, db, ['last'], { pollMillis: 600_000 })).subscription.stop()
  await held.fired
  await server.admin(untrackSql(['last']))
  proxy.resume()
  await until(() => gaps.length > 0)
  assert.deepEqual([reasons(), errors.map(({ code }) => code)], [['untracked'], ['TABLE_NOT_TRACKED']])
})

test('a tenant can write but can neither read nor forge changes, and no superuser is needed', async (t) => {
  await as(
    owner,
    `ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO ${tenant}; ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO ${tenant};
    ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO ${tenant}; ALTER DEFAULT PRIVILEGES GRANT ALL ON SEQUENCES TO ${tenant};
    CREATE TABLE notes (id int); ALTER TABLE notes ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON notes USING (id < 10);
    ${trackSql(['notes'], { reader })}`,
  )
  const { reached } = await record(t, server.open(t, loginAs(reader)), ['notes'])
  await as(tenant, 'INSERT INTO notes VALUES (1)')
  await reached(1)

  const forge = `INSERT INTO pgambient.changes (tracked, op) VALUES (1, 'T')`
  const borrowTrigger = `CREATE TEMP TABLE mine (id int);
    CREATE TRIGGER x AFTER INSERT ON mine FOR EACH ROW EXECUTE FUNCTION pgambient.record_row(1)`
  const writes = [
    forge,
    borrowTrigger,
    'DELETE FROM pgambient.changes',
    `SELECT setval('pgambient.lease', 1)`,
  ]
  // Even a role that is later let into the schema gets nothing in it.
  await server.admin(`GRANT USAGE ON SCHEMA pgambient TO ${tenant}`)
  for (const text of [...writes, 'TABLE pgambient.changes', 'SELECT pgambient.renew()']) {
    await assert.rejects(as(tenant, text), { code: '42501' }, text)
  }
  for (const text of writes) await assert.rejects(as(reader, text), { code: '42501' }, text)
  assert.deepEqual(await as(auditor, 'TABLE pgambient.changes'), [])
  await assert.rejects(record(t, server.open(t, loginAs(tenant)), ['notes']), {
    code: 'CHANGES_UNAVAILABLE',
    message: new RegExp(`"${tenant}" may not read.*reader`),
  })
})

test('serializable writers never conflict through the change table', async (t) => {
  await server.admin(`CREATE TABLE serial (id int); ${trackSql(['serial'], { keepMillis: 200 })}`)
  const db = server.open(t, { ...server.config, options: '-c default_transaction_isolation=serializable' })
  await record(t, db, ['serial'])
  const writers = await Promise.all([1, 2].map(() => server.connect(t)))
  // The sequence would not do: it keeps the earlier, longer lease until the second renewal.
  const lease = async () => (await server.admin('SELECT expires FROM pgambient.epoch'))[0].expires
  for (const writer of writers)
    await writer.query('BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO serial VALUES (1)')
  const before = await lease()
  await until(async () => (await lease()) - before > 200)
  for (const writer of writers) await writer.query('INSERT INTO serial VALUES (2)')
  for (const writer of writers) assert.equal((await writer.query('COMMIT')).command, 'COMMIT')
})

test('another format is refused by the SQL and by subscribers', async (t) => {
  await server.admin(
    `CREATE TABLE future (id int); ${trackSql(['future'])} UPDATE pgambient.config SET format = 2`,
  )
  t.after(() => server.admin('UPDATE pgambient.config SET format = 1'))
  await assert.rejects(server.admin(trackSql(['future'])), /format 2/)
  await assert.rejects(server.admin(untrackSql(['future'])), /format 2/)
  await assert.rejects(record(t, server.open(t), ['future']), {
    code: 'CHANGES_UNAVAILABLE',
    message: /format 2/,
  })
})

test('what cannot be tracked is named', async () => {
  await server.admin('CREATE VIEW a_view AS SELECT 1')
  await assert.rejects(server.admin(trackSql(['a_view'])), /a_view is not an ordinary or partitioned table/)
  await assert.rejects(server.admin(trackSql(['pgambient.changes'])), /changes is not an ordinary/)
  await assert.rejects(server.admin(trackSql(['nowhere'])), /"nowhere" does not exist/)
  await assert.rejects(server.admin(trackSql(['a'], { reader: 'nobody' })), /"nobody" does not exist/)
  assert.throws(() => trackSql([]), /at least one name/)
  assert.throws(() => untrackSql(['a.b.c']), /"a.b.c" is not a table's name/)
  assert.throws(() => trackSql(['a'], { reader: 'public' }), /"reader"/)
  assert.throws(() => trackSql(['a'], { keepMillis: 5 }), /"keepMillis"/)
  assert.throws(() => trackSql(['a'], { keep: 5 } as never), /"keep"/)
})
