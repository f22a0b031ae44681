import assert from 'node:assert/strict'
import { test } from 'node:test'
import pg from 'pg'
import { sql } from 'pg-ambient'
import { trackSql, watch } from 'pg-ambient/live'
import { sandbox } from 'pg-ambient/testing'
import { cleanup } from '../support/cleanup.js'
import { freshDatabase } from '../support/database.js'
import { startProxy } from '../support/proxy.js'
import { deferred, until } from '../support/wait.js'
import { openCollecting, pollMillis, record, trackedTable } from './support.js'

const server = await freshDatabase()

test('each kind of change arrives with its rows, and nothing from before the subscription', async (t) => {
  const table = await trackedTable(server)
  const db = server.open(t)
  await record(t, db, [table])
  await server.admin(`INSERT INTO ${table} VALUES (0, 0)`)
  const { changes, gaps } = await record(t, db, [table])
  await server.admin(`INSERT INTO ${table} VALUES (1, 10); UPDATE ${table} SET n = 11 WHERE id = 1`)
  await server.admin(`DELETE FROM ${table} WHERE id = 1; TRUNCATE ${table}`)
  await until(() => changes.length >= 4)
  assert.deepEqual(
    changes.map(({ position, ...change }) => change),
    [
      { table, op: 'insert', row: { id: 1, n: 10 }, old: undefined },
      { table, op: 'update', row: { id: 1, n: 11 }, old: { id: 1, n: 10 } },
      { table, op: 'delete', row: undefined, old: { id: 1, n: 11 } },
      { table, op: 'truncate', row: undefined, old: undefined },
    ],
  )
  assert.deepEqual(gaps, [])
})

test('a handler may change its rows, and no other subscriber sees that', async (t) => {
  const table = await trackedTable(server, 'id int, tags text[], span interval')
  await server.admin(`INSERT INTO ${table} VALUES (1, '{old}', '1 day')`)
  const db = server.open(t)
  const seen = []
  const handler = ({ old, row }) => void seen.push([old.tags.pop(), row.tags.pop(), row.span.days++])
  const subscriptions = await Promise.all([1, 2, 3].map(() => watch(db, [table], handler, { pollMillis })))
  for (const subscription of subscriptions) cleanup(t, () => subscription.stop())
  await until(() => new Set(subscriptions.map(({ position }) => position)).size === 1)
  await server.admin(`UPDATE ${table} SET tags = '{new}'`)
  await until(() => seen.length === 3)
  assert.deepEqual(seen, Array(3).fill(['old', 'new', 1]))
})

test('a transaction that commits after a later one has been delivered is still delivered', async (t) => {
  const table = await trackedTable(server)
  const { reached, summary } = await record(t, server.open(t), [table])
  const slow = await server.connect(t)
  await slow.query(`BEGIN; INSERT INTO ${table} VALUES (1)`)
  await server.admin(`INSERT INTO ${table} VALUES (2)`)
  await reached(2)
  await slow.query(`UPDATE ${table} SET n = 1 WHERE id = 2; COMMIT`)
  await server.admin(`INSERT INTO ${table} VALUES (3)`)
  await reached(3)
  assert.deepEqual(summary(), ['insert 2', 'insert 1', 'update 2', 'insert 3'])
})

test('of fifty writers, each committed change arrives once and in its row’s order, and no other', async (t) => {
  const table = await trackedTable(server, 'id int PRIMARY KEY, n int, writer text')
  await server.admin(`INSERT INTO ${table} SELECT i, 0 FROM generate_series(0, 4) i`)
  const { changes, gaps, reached } = await record(t, server.open(t), [table])
  const db = server.open(t, { max: 20 })
  const undo = new Error('undo')
  const kept: string[] = []
  const write = (id, writer) =>
    db.query(sql`UPDATE ${sql.identifier(table)} SET n = n + 1, writer = ${writer} WHERE id = ${id}`)
  const turn = db.transaction(async (writer, round) => {
    // The transaction id is taken before the row's lock, so the two orders differ.
    await db.query('SELECT pg_current_xact_id()')
    const id = (writer + round) % 5
    await write(id, `${writer}.${round}`)
    await db.runAtomic(() => write(id, 'undone').then(() => Promise.reject(undo))).catch(() => {})
    if ((writer + round) % 4 === 0) throw undo
    db.afterCommit(() => kept.push(`${writer}.${round}`))
  })
  await Promise.all(
    Array.from({ length: 50 }, async (_, writer) => {
      for (let round = 0; round < 4; round++) {
        await db.run(() => turn(writer, round)).catch((error) => assert.equal(error, undo))
      }
    }),
  )
  await server.admin(`INSERT INTO ${table} VALUES (99)`)
  await reached(99)
  const updates = changes.slice(0, -1)
  assert.equal(kept.length, 150)
  assert.deepEqual(updates.map(({ row }) => row.writer).sort(), kept.sort())
  const counts = [0, 0, 0, 0, 0]
  for (const { row, old } of updates) assert.deepEqual([old.n, row.n], [counts[row.id], ++counts[row.id]])
  assert.deepEqual(gaps, [])
})

test('values are those that a query gives, whatever the writer’s settings', async (t) => {
  await server.admin(`CREATE TYPE mood AS ENUM ('up', 'down'); CREATE TYPE pair AS (a int, b text)`)
  const table = await trackedTable(
    server,
    `big bigint, exact numeric, real float8, at timestamptz, day date, span interval, bytes bytea, doc jsonb,
     list text[], mood mood, pair pair, padded char(4), empty text, nothing text, huge text,
     twice bigint GENERATED ALWAYS AS (big / 2) STORED`,
  )
  const types = new pg.TypeOverrides()
  types.setTypeParser(pg.types.builtins.INT8, BigInt)
  types.setTypeParser(pg.types.builtins.JSON, () => 'not for the library')
  const db = server.open(t, { types })
  const { changes } = await record(t, db, [table])
  const writer = await server.connect(t)
  await writer.query(`SET DateStyle = 'SQL, DMY'; SET IntervalStyle = sql_standard; SET extra_float_digits = -5;
    SET TimeZone = 'Asia/Kolkata'; SET bytea_output = escape; SET session_replication_role = replica`)
  await writer.query(
    `INSERT INTO ${table} VALUES (9007199254740993, 1.50, 0.1::float8 + 0.2, '2020-03-04 05:06:07.891+02', '2020-03-04',
      '-1 day -2 hours', '\\x00ff5c', '{"a": [1, null]}', ARRAY['a,"b', NULL, '(\\)'], 'up', (1, 'x "y"'), 'ab', '', NULL, $1)`,
    ['é"\\,'.repeat(250_000)],
  )
  const expected = await db.run(() => db.one(`SELECT * FROM ${table}`))
  await writer.query(`DELETE FROM ${table}`)
  await until(() => changes.length === 2)
  assert.equal(expected.big, 9007199254740993n)
  assert.deepEqual(changes[0].row, expected)
  assert.deepEqual(changes[1].old, expected)
})

test('a virtual column has its value', async (t) => {
  const [{ server_version_num }] = await server.admin('SHOW server_version_num')
  if (server_version_num < 180_000) return t.skip('virtual columns came with PostgreSQL 18')
  const table = await trackedTable(server, 'id int, half int GENERATED ALWAYS AS (id / 2.0) VIRTUAL')
  const { changes, reached } = await record(t, server.open(t), [table])
  await server.admin(`INSERT INTO ${table} VALUES (8)`)
  await reached(8)
  assert.deepEqual(changes[0].row, { id: 8, half: 4 })
})

test('odd names of schemas, tables and columns stay names', async (t) => {
  const odd = `We"ird '; $pgambient$ %s \\ ? é`
  const [first, second] = [sql.identifier('My Shop', odd).text, sql.identifier('a.b').text]
  await server.admin(`CREATE SCHEMA "My Shop"; CREATE TABLE ${second} ();
    CREATE TABLE ${first} (id int, "Place ""x""" text, whole int, wanted int, place int, relation int)`)
  const names = [`My Shop.${odd}`, '"a.b"']
  await server.admin(trackSql(names))
  const { changes } = await record(t, server.open(t), names)
  await server.admin(`INSERT INTO ${first} VALUES (1, 'y', 2, 3, 4, 5); INSERT INTO ${second} DEFAULT VALUES`)
  await until(() => changes.length === 2)
  assert.deepEqual(
    changes.map(({ table, row }) => [table, row]),
    [
      [names[0], { id: 1, 'Place "x"': 'y', whole: 2, wanted: 3, place: 4, relation: 5 }],
      [names[1], {}],
    ],
  )
})

test('partitions report as their table, whatever the order of their columns', async (t) => {
  await server.admin(`CREATE TABLE parted (id int, a text, b text) PARTITION BY RANGE (id);
    CREATE TABLE parted_low PARTITION OF parted FOR VALUES FROM (0) TO (10);
    CREATE TABLE parted_high (b text, a text, id int);
    ALTER TABLE parted ATTACH PARTITION parted_high FOR VALUES FROM (10) TO (20); ${trackSql(['parted'])}`)
  const { changes, gaps, reached, summary } = await record(t, server.open(t), ['parted'])
  await server.admin(`INSERT INTO parted VALUES (1, 'a', 'b'); UPDATE parted SET id = 11`)
  await server.admin(`TRUNCATE parted; INSERT INTO parted_low VALUES (2)`)
  await reached(2)
  assert.deepEqual(summary(), ['insert 1', 'delete 1', 'insert 11', 'truncate', 'insert 2'])
  assert.equal(JSON.stringify(changes[2].row), '{"id":11,"a":"a","b":"b"}')
  assert.deepEqual(new Set(changes.map(({ table }) => table)), new Set(['parted']))
  assert.deepEqual(gaps, [])
})

test('a large transaction is read a page at a time, with no connection held by the handler', async (t) => {
  const table = await trackedTable(server)
  const proxy = await startProxy(t, server.pooledConfig)
  const db = server.open(t, { ...proxy.config, max: 1 })
  const ids: number[] = []
  const pagesAt: number[] = []
  const handler = async ({ row }) => {
    if (ids.push(row.id) % 3000 !== 1) return
    pagesAt.push(proxy.statements.filter((text) => text.includes('AS whole')).length)
    await db.query('SELECT 1')
  }
  await using _ = await watch(db, [table], handler)
  await server.admin(`INSERT INTO ${table} SELECT generate_series(1, 6500)`)
  await until(() => ids.length === 6500, { timeoutMillis: 60_000 })
  assert.ok(ids.every((id, at) => id === at + 1))
  assert.deepEqual(pagesAt, [1, 4, 7])
})

test('a transaction that fills a page exactly, or all but, arrives once', async (t) => {
  const table = await trackedTable(server)
  const { changes, reached } = await record(t, server.open(t), [table])
  let last = 0
  for (const count of [999, 1000, 1001, 1]) {
    await server.admin(`INSERT INTO ${table} SELECT generate_series(${last + 1}, ${(last += count)})`)
    await reached(last)
  }
  assert.equal(changes.length, last)
  assert.ok(changes.every(({ row }, at) => row.id === at + 1))
})

test('a watcher that has read a table follows its new columns', async (t) => {
  const table = await trackedTable(server)
  const { changes, gaps, reached } = await record(t, server.open(t), [table])
  const steps = ['ADD m int DEFAULT 5', 'RENAME n TO k', 'DROP m']
  for (let id = 0; id <= steps.length; id++) {
    const [row] = await server.admin(`INSERT INTO ${table} VALUES (${id}, 7) RETURNING *`)
    await reached(id)
    assert.deepEqual(changes.at(-1)!.row, row)
    if (id === steps.length) break
    await server.admin(`ALTER TABLE ${table} ${steps[id]}`)
    await until(() => gaps.length > id)
  }
})

test("a function on the application's search path does not stand in for the catalog's", async (t) => {
  const table = await trackedTable(server)
  await server.admin(`CREATE SCHEMA shadow; CREATE FUNCTION shadow.json_object_agg(integer, text) RETURNS json
    LANGUAGE plpgsql AS $$ BEGIN RAISE 'the wrong function'; END $$`)
  const { db, errors } = openCollecting(t, server, {
    ...server.config,
    options: '-c search_path=public,shadow',
  })
  const { changes } = await record(t, db, [table])
  await server.admin(`INSERT INTO ${table} VALUES (1)`)
  await until(() => changes.length + errors.length > 0)
  assert.deepEqual(errors, [])
})

test('large rows make short pages', async (t) => {
  const table = await trackedTable(server, 'id int, body text')
  const proxy = await startProxy(t, server.pooledConfig)
  const { changes, reached } = await record(t, server.open(t, proxy.config), [table])
  await server.admin(`INSERT INTO ${table} SELECT i, repeat('x', 3000000) FROM generate_series(1, 4) i`)
  await reached(4)
  assert.ok(changes.every(({ row }) => row.body.length === 3_000_000))
  assert.ok(proxy.statements.filter((text) => text.includes('AS whole')).length >= 2)
})

test('a handler that throws is reported, and one that is slow holds up nobody else', async (t) => {
  const table = await trackedTable(server)
  const { db, errors } = openCollecting(t, server)
  const gate = deferred()
  const slow: number[] = []
  const sessions = new Set()
  await using _slow = await watch(db, [table], ({ row }) => (slow.push(row.id), gate.promise))
  cleanup(t, gate.resolve)
  await using _throwing = await watch(db, [table], ({ row }) => {
    sessions.add(db.session)
    row.n = 'spoilt'
    throw new Error(`no ${row.id}`)
  })
  const { reached, changes } = await record(t, db, [table])
  for (const id of [1, 2, 3]) {
    await server.admin(`INSERT INTO ${table} VALUES (${id}, 0)`)
    await reached(id)
  }
  await until(() => errors.length === 3)
  assert.deepEqual(errors.map(String), ['Error: no 1', 'Error: no 2', 'Error: no 3'])
  assert.equal(sessions.size, 3)
  assert.ok(changes.every(({ row }) => row.n === 0))
  assert.deepEqual(slow, [1])
  gate.resolve()
  await until(() => slow.length === 3)
  assert.deepEqual(slow, [1, 2, 3])
})

test('a handler that computes and never waits lets other work run, and can be stopped, within a page', async (t) => {
  const table = await trackedTable(server)
  const db = server.open(t)
  const stopped = deferred()
  const handled: number[] = []
  const subscription = await watch(db, [table], ({ row }) => {
    handled.push(row.id)
    if (row.id === 1) setImmediate(() => stopped.resolve(subscription.stop()))
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3)
  })
  await server.admin(`INSERT INTO ${table} VALUES (1), (2), (3)`)
  await stopped.promise
  assert.deepEqual(handled, [1])

  const { reached, summary } = await record(t, db, [table], { after: subscription.position })
  await reached(3)
  assert.deepEqual(summary(), ['insert 2', 'insert 3'])
})

test('another Database resumes behind any change, or from a subscription’s position', async (t) => {
  const table = await trackedTable(server)
  const first = await record(t, server.open(t), [table])
  await server.admin(`INSERT INTO ${table} VALUES (1), (2), (3)`)
  await first.reached(3)
  await first.subscription.stop()
  await server.admin(`INSERT INTO ${table} VALUES (4)`)
  const positions = [...first.changes, first.subscription].map(({ position }) => position)
  const seen: number[][] = []
  for (const after of positions) {
    assert.equal(encodeURIComponent(after), after)
    const { reached, changes, gaps } = await record(t, server.open(t), [table], { after })
    await reached(4)
    assert.deepEqual(gaps, [])
    seen.push(changes.map(({ row }) => row.id))
  }
  assert.deepEqual(seen, [[2, 3, 4], [3, 4], [4], [4]])
})

test('a poll whose COMMIT is lost is reported as a lost connection, with nothing for the user to check', async (t) => {
  const table = await trackedTable(server)
  const proxy = await startProxy(t, server.pooledConfig)
  const { db, errors } = openCollecting(t, server, proxy.config)
  await record(t, db, [table])
  proxy.fault({ action: 'cut', when: 'after', sql: /^COMMIT$/ })
  await until(() => errors.length > 0)
  assert.match(errors.join('\n'), /^Error: pg-ambient\/live: "change (poller|pruner)" lost its connection\.$/)
})

test('a view or a partition is refused with advice that can be followed', async (t) => {
  const table = await trackedTable(server, 'id int', 'PARTITION BY LIST (id)')
  await server.admin(`CREATE TABLE slice PARTITION OF ${table} DEFAULT; CREATE VIEW whole AS TABLE ${table}`)
  const db = server.open(t)
  const refusal = (message) => ({ code: 'TABLE_NOT_TRACKED', message })
  await assert.rejects(record(t, db, ['whole']), refusal(/the view public.whole cannot be tracked/))
  await assert.rejects(record(t, db, ['slice']), refusal(new RegExp(`slice is a partition of ${table}\\.`)))

  await server.admin(trackSql(['slice']))
  const { reached } = await record(t, db, ['slice'])
  await server.admin(`INSERT INTO ${table} VALUES (1)`)
  await reached(1)
})

test('nothing is lost or repeated when the link is cut', async (t) => {
  const table = await trackedTable(server)
  const proxy = await startProxy(t, server.pooledConfig)
  const { db, errors } = openCollecting(t, server, proxy.config)
  const { reached, summary, gaps } = await record(t, db, [table])
  for (const [id, sql] of ["'changed'", "'relations'", 'AS whole'].entries()) {
    const fault = proxy.fault({ action: 'cut', when: 'after', sql })
    await server.admin(`INSERT INTO ${table} VALUES (${id})`)
    await fault.fired
    await reached(id)
  }
  proxy.newLinks = 'cut'
  proxy.cutAll()
  await server.admin(`INSERT INTO ${table} VALUES (3)`)
  proxy.newLinks = 'pass'
  await reached(3)
  assert.deepEqual(summary(), ['insert 0', 'insert 1', 'insert 2', 'insert 3'])
  assert.deepEqual(gaps, [])
  assert.ok(errors.length > 0)
})

test('a handler may stop its own subscription, and is not called again', async (t) => {
  const table = await trackedTable(server)
  const db = server.open(t)
  const witness = await record(t, db, [table])
  const ids: number[] = []
  const subscription = await watch(db, [table], ({ row }) => (ids.push(row.id), subscription.stop()))
  await server.admin(`INSERT INTO ${table} VALUES (1), (2)`)
  await until(() => ids.length > 0)
  await server.admin(`INSERT INTO ${table} VALUES (3)`)
  await witness.reached(3)
  assert.deepEqual(ids, [1])
})

test('bad input is an error that names the cause', async (t) => {
  const table = await trackedTable(server)
  await server.admin(`CREATE TABLE loose (id int); CREATE TABLE elder (id int);
    CREATE TABLE heir () INHERITS (elder); ${trackSql(['elder'])}`)
  const db = server.open(t)
  const { position } = (await record(t, db, [table])).subscription
  const refused = (tables, options, name, message) =>
    assert.rejects(
      watch(db, tables, () => {}, options),
      { name, message },
    )
  await refused(['nowhere'], {}, 'TableNotTracked', /no table "nowhere"/)
  await refused([table, 'loose'], {}, 'TableNotTracked', /public\.loose is not tracked/)
  await refused(['elder'], {}, 'TableNotTracked', /public\.heir inherits from public\.elder/)
  for (const tables of [table, []]) await refused(tables, {}, 'TypeError', /array of at least one name/)
  for (const name of ['a.b.c', '', 7, 'x'.repeat(64)])
    await refused([name], {}, 'TypeError', /not a table's name/)
  for (const after of [
    '',
    'nonsense',
    position.slice(0, -1),
    position.replace(/\.\d+(?=[.-][^a-f]*\w+$)/, '.1'),
  ]) {
    await refused([table], { after }, 'TypeError', /"after" is malformed/)
  }
  await refused([table], { after: `2${position.slice(1)}` }, 'TypeError', /version 2/)
  await refused([table], { pollMillis: 0 }, 'TypeError', /"pollMillis"/)
  await refused([table], { ongap() {} }, 'TypeError', /"ongap"/)
  await db.run(() => refused([table], {}, 'ChangesUnavailable', /session with settings/), {
    settings: { 'app.tenant': '1' },
  })
})

test('a sandbox is refused', async (t) => {
  const table = await trackedTable(server)
  const db = server.open(t)
  await using _ = await sandbox(db)
  await assert.rejects(
    watch(db, [table], () => {}, { pollMillis }),
    { code: 'CHANGES_UNAVAILABLE', message: /sandbox/ },
  )
})
