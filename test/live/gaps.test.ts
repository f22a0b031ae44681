import assert from 'node:assert/strict'
import { test } from 'node:test'
import { trackSql, untrackSql, watch } from 'pg-ambient/live'
import { startPostgres } from '../../dev/postgres.js'
import { cleanup } from '../support/cleanup.js'
import { freshDatabase } from '../support/database.js'
import { until } from '../support/wait.js'
import { follow, openCollecting, record, trackedTable } from './support.js'

const server = await freshDatabase()

const recorded = async () => (await server.admin('SELECT count(*)::int AS n FROM pgambient.changes'))[0].n
const endLease = () =>
  server.admin(
    `SELECT setval('pgambient.lease', 1); UPDATE pgambient.epoch SET expires = 1, written_by = DEFAULT`,
  )

/** The position of a subscription that has stopped. */
async function positionNow(t, tables) {
  const { subscription } = await record(t, server.open(t), tables)
  await subscription.stop()
  return subscription.position
}

async function keepFor(t, table, keepMillis) {
  await server.admin(trackSql([table], { keepMillis }))
  cleanup(t, () => server.admin(trackSql([table], { keepMillis: 3_600_000 })))
}

test('once the lease has run out nothing is recorded, and a resumed watcher is told', async (t) => {
  const table = await trackedTable(server)
  await keepFor(t, table, 300)
  const after = await positionNow(t, [table])
  await until(async () => {
    const before = await recorded()
    await server.admin(`INSERT INTO ${table} SELECT count(*) + 100 FROM ${table}`)
    return (await recorded()) === before
  })
  await server.admin(trackSql([table], { keepMillis: 3_600_000 }))
  const { gaps, reached, summary } = await record(t, server.open(t), [table], { after })
  await server.admin(`INSERT INTO ${table} VALUES (1)`)
  await reached(1)
  assert.deepEqual(summary(), ['insert 1'])
  assert.deepEqual(
    gaps.map(({ reason, tables }) => [reason, tables]),
    [['interrupted', [table]]],
  )

  const next = await record(t, server.open(t), [table], { after: gaps[0].position })
  await next.reached(1)
  assert.deepEqual(next.gaps, [])
})

test('old changes are pruned, and a position from before them is a gap', async (t) => {
  const table = await trackedTable(server)
  const db = server.open(t)
  const running = await record(t, db, [table])
  const after = running.subscription.position
  await server.admin(`INSERT INTO ${table} VALUES (1)`)
  await running.reached(1)
  // The checkpoints are aged by hand, since a short lease could lapse on a busy machine.
  await server.admin(`INSERT INTO pgambient.checkpoints VALUES (0, pg_current_snapshot())`)
  await server.admin(`INSERT INTO ${table} VALUES (2)`)
  await running.reached(2)
  await keepFor(t, table, 600_000)
  await until(async () => (await recorded()) === 1)

  const resumed = await record(t, db, [table], { after })
  await until(() => resumed.gaps.length > 0)
  await server.admin(`INSERT INTO ${table} VALUES (3)`)
  await Promise.all([resumed.reached(3), running.reached(3)])
  assert.deepEqual(resumed.reasons(), ['pruned'])
  assert.deepEqual(running.gaps, [])
})

test('with a short keepMillis, a poller empties the change table by itself', async (t) => {
  const table = await trackedTable(server)
  await record(t, server.open(t), [table], { pollMillis: 60_000 })
  await server.admin(`INSERT INTO ${table} SELECT generate_series(1, 100)`)
  assert.ok((await recorded()) >= 100)
  await keepFor(t, table, 200)
  await record(t, server.open(t), [table], { pollMillis: 60_000 })
  await until(async () => (await recorded()) === 0)
})

test('a writer from before the lease is waited for, or else its commit is a gap', async (t) => {
  const table = await trackedTable(server)
  const [quick, slow, undone, unrelated] = await Promise.all([1, 2, 3, 4].map(() => server.connect(t)))
  await unrelated.query('BEGIN; SELECT pg_current_xact_id()')

  await endLease()
  await quick.query(`BEGIN; INSERT INTO ${table} VALUES (1)`)
  const starting = record(t, server.open(t), [table])
  await until(async () => (await server.admin(`SELECT FROM pgambient.changes WHERE op = 'w'`)).length > 0)
  await quick.query('COMMIT')
  await (await starting).subscription.stop()

  await endLease()
  await slow.query(`BEGIN; SAVEPOINT s; INSERT INTO ${table} VALUES (2)`)
  await undone.query(`BEGIN; INSERT INTO ${table} VALUES (3)`)
  const db = server.open(t)
  const counts = await follow(t, db, `SELECT count(*)::int AS n FROM ${table} WHERE id < 4`)
  assert.deepEqual(await counts.next(), [{ n: 1 }])
  const { reached, gaps, reasons } = await record(t, db, [table])
  await undone.query('ROLLBACK')
  await unrelated.query('COMMIT')
  await server.admin(`INSERT INTO ${table} VALUES (4)`)
  await reached(4)
  assert.deepEqual(gaps, [])
  await slow.query('COMMIT')
  await until(() => gaps.length > 0)
  assert.deepEqual(reasons(), ['interrupted'])
  assert.deepEqual(await counts.next(), [{ n: 2 }])
})

for (const alteration of [
  'ADD COLUMN extra int DEFAULT 5',
  'DROP COLUMN n, ADD COLUMN m int',
  'ALTER COLUMN n TYPE text',
  'ALTER COLUMN n TYPE int USING n * 2',
  'RENAME COLUMN n TO m',
]) {
  test(`${alteration} under unread changes is a gap for that table alone`, async (t) => {
    const [table, other] = [await trackedTable(server), await trackedTable(server)]
    const after = await positionNow(t, [table, other])
    await server.admin(`INSERT INTO ${table} VALUES (1, 7); INSERT INTO ${other} VALUES (1, 7)`)
    await server.admin(`ALTER TABLE ${table} ${alteration}`)
    const { changes, gaps, reached } = await record(t, server.open(t), [table, other], { after })
    const [row] = await server.admin(`INSERT INTO ${table} VALUES (2, 8) RETURNING *`)
    await reached(2)
    assert.deepEqual(
      gaps.map(({ reason, tables }) => [reason, tables]),
      [['altered', [table]]],
    )
    assert.deepEqual(changes.at(-1)!.row, row)
    assert.ok(changes.some((change) => change.table === other))
    if (alteration.startsWith('DROP'))
      assert.equal(changes.length, 2, 'the value of n is not passed off as m')
  })
}

test('a writer that began after an ALTER TABLE and commits after its gap is delivered', async (t) => {
  const table = await trackedTable(server)
  const after = await positionNow(t, [table])
  await server.admin(`ALTER TABLE ${table} ADD m int`)
  const writer = await server.connect(t)
  await writer.query(`BEGIN; INSERT INTO ${table} VALUES (1, 2, 3)`)
  const { changes, gaps, reached } = await record(t, server.open(t), [table], { after })
  await until(() => gaps.length > 0)
  await writer.query('COMMIT')
  await reached(1)
  assert.deepEqual(changes[0].row, { id: 1, n: 2, m: 3 })
})

test('upkeep that changes no row is no gap', async (t) => {
  const table = await trackedTable(server)
  const { gaps, reached } = await record(t, server.open(t), [table])
  const steps = [
    `VACUUM FULL ${table}`,
    `ALTER TABLE ${table} ALTER n SET DEFAULT 1`,
    `CREATE INDEX ON ${table} (n)`,
  ]
  for (const [id, step] of [...steps, trackSql([table]), `TRUNCATE ${table}`].entries()) {
    await server.admin(step)
    await server.admin(`INSERT INTO ${table} VALUES (${id})`)
    await reached(id)
  }
  assert.deepEqual(gaps, [])
})

test('a value that no longer fits its type is a gap, and the changes around it arrive', async (t) => {
  await server.admin(`CREATE TYPE colour AS ENUM ('red', 'blue')`)
  const table = await trackedTable(server, 'id int, colour colour')
  const after = await positionNow(t, [table])
  await server.admin(`INSERT INTO ${table} VALUES (1, 'blue'), (2, 'red'), (3, 'red'), (4, 'blue')`)
  await server.admin(`ALTER TYPE colour RENAME VALUE 'red' TO 'pink'`)
  const { reached, summary, reasons } = await record(t, server.open(t), [table], { after })
  await reached(4)
  assert.deepEqual([summary(), reasons()], [['insert 1', 'insert 4'], ['altered']])
})

test('a partition that is added, truncated, detached, attached or dropped is a gap', async (t) => {
  const table = await trackedTable(server, 'id int', 'PARTITION BY RANGE (id)')
  await server.admin(`CREATE TABLE stays PARTITION OF ${table} FOR VALUES FROM (0) TO (100)`)
  const { gaps, reached } = await record(t, server.open(t), [table])
  const attach = `ALTER TABLE ${table} ATTACH PARTITION moves FOR VALUES FROM (100) TO (200)`
  const detach = `ALTER TABLE ${table} DETACH PARTITION moves`
  for (const [id, step] of [
    `CREATE TABLE moves PARTITION OF ${table} FOR VALUES FROM (100) TO (200); INSERT INTO moves VALUES (100)`,
    'TRUNCATE moves',
    detach,
    attach,
    `${detach}; INSERT INTO moves VALUES (101); ${attach}`,
    'INSERT INTO moves VALUES (102); DROP TABLE moves',
  ].entries()) {
    gaps.length = 0
    await server.admin(`${step}; INSERT INTO ${table} VALUES (${id})`)
    await reached(id)
    await until(() => gaps.length > 0, { message: `a gap after ${step}` })
    if (id === 0) await reached(100)
  }
})

test('writes made while the triggers were off are a gap', async (t) => {
  const table = await trackedTable(server)
  const after = await positionNow(t, [table])
  await server.admin(`ALTER TABLE ${table} DISABLE TRIGGER USER; INSERT INTO ${table} VALUES (1)`)
  await assert.rejects(record(t, server.open(t), [table]), { code: 'TABLE_NOT_TRACKED' })
  await server.admin(trackSql([table]))
  const { gaps } = await record(t, server.open(t), [table], { after })
  await until(() => gaps.length > 0)
})

test('a watcher hears that its table is no longer tracked, and goes on when it is again', async (t) => {
  const table = await trackedTable(server)
  const { db, errors } = openCollecting(t, server)
  const { gaps, reached } = await record(t, db, [table])
  for (const [id, loss] of [
    untrackSql([table]),
    `DROP TABLE ${table}; CREATE TABLE ${table} (id int)`,
  ].entries()) {
    gaps.length = errors.length = 0
    await server.admin(loss)
    await until(() => gaps.length === 1)
    assert.equal(gaps[0].reason, 'untracked')
    assert.match(errors[0].message, new RegExp(`${table} is not tracked`))
    await server.admin(trackSql([table]))
    await server.admin(`INSERT INTO ${table} VALUES (${id})`)
    await reached(id)
    assert.ok(gaps.length > 1, 'what happened in between is a gap too')
  }
})

test('an onGap that throws is called again, and no change overtakes it', async (t) => {
  const table = await trackedTable(server)
  const after = await positionNow(t, [table])
  await endLease()
  const { db, errors } = openCollecting(t, server)
  const seen: unknown[] = []
  const onGap = async () => {
    if (seen.push('gap') === 3) return
    await server.admin(`INSERT INTO ${table} VALUES (${seen.length}, 0)`)
    throw new Error('the rebuild failed')
  }
  await using _watching = await watch(db, [table], ({ row }) => seen.push(row.id), { after, onGap })
  await until(() => seen.includes(2))
  assert.deepEqual([seen, errors.map(String)], [['gap', 'gap', 'gap', 1, 2], ['Error: the rebuild failed']])
})

test('without onGap, onError is told', async (t) => {
  const table = await trackedTable(server)
  const after = await positionNow(t, [table])
  await endLease()
  const { db, errors } = openCollecting(t, server)
  await using _ = await watch(db, [table], () => {}, { after })
  await until(() => errors.length > 0)
  assert.equal(errors[0].code, 'CHANGES_MISSED')
  assert.match(errors[0].message, new RegExp(`${table} \\(interrupted\\)`))
})

test('an epoch that was restored from a dump is not trusted', async (t) => {
  const table = await trackedTable(server)
  const after = await positionNow(t, [table])
  await server.admin(`WITH dumped AS (DELETE FROM pgambient.epoch RETURNING *)
    INSERT INTO pgambient.epoch SELECT * FROM dumped`)
  const { gaps } = await record(t, server.open(t), [table], { after })
  await until(() => gaps.length > 0)
  assert.equal(gaps[0].reason, 'interrupted')
})

test('a restart loses nothing; after a crash there is a gap, and live runs again', async (t) => {
  const postgres = await startPostgres()
  cleanup(t, () => postgres.stop())
  const { db } = openCollecting(t, server, { connectionString: postgres.url })
  const run = (text) => until(() => db.run(() => db.query(text)).catch(() => false))
  await run(`CREATE TABLE kept (id int UNIQUE); CREATE UNLOGGED TABLE lost (id int); INSERT INTO lost VALUES (1);
    ${trackSql(['kept', 'lost'])}`)
  const { reached, reasons, gaps } = await record(t, db, ['kept'])
  const lost = await follow(t, db, 'SELECT id FROM lost')
  assert.deepEqual(await lost.next(), [{ id: 1 }])

  await postgres.restart('fast')
  await run('INSERT INTO kept VALUES (1)')
  await reached(1)
  assert.deepEqual(gaps, [])

  await postgres.restart('immediate')
  await until(() => gaps.length > 0)
  await run('INSERT INTO kept VALUES (2)')
  await reached(2)
  assert.deepEqual(reasons(), ['interrupted'])
  assert.deepEqual(await lost.next(), [])
})
