import assert from 'node:assert/strict'
import { test } from 'node:test'
import pg from 'pg'
import { createDatabase } from 'pg-ambient'
import { sandbox } from 'pg-ambient/testing'
import { cleanup } from '../support/cleanup.js'
import { startProxy } from '../support/proxy.js'
import { SEND_MODES, sourceFor } from '../support/send-modes.js'
import { deferred, until } from '../support/wait.js'
import { open, read, SERVER, startCluster, whereRead, write } from './cluster.js'

const { primary, standbys } = await startCluster(['a', 'b'])
const [a, b] = standbys
const replica = { replica: true }

/** Starts a replica transaction in the current session, and keeps it open until `end`. */
function hold(db) {
  const server = deferred<string>()
  const finish = deferred()
  const done = db.runTransaction(async () => {
    server.resolve((await read(db)).server)
    await finish.promise
  }, replica)
  done.catch(server.reject)
  return { server: server.promise, end: () => (finish.resolve(), done) }
}

test('only a transaction that asks for a replica gets one', async (t) => {
  const { db } = open(t, primary.config, [a.config])
  const where = async () => (await db.one(`SELECT ${SERVER} AS server`)).server
  assert.equal(await db.run(() => db.runTransaction(where, replica)), 'a')
  assert.equal(await db.run(() => db.runAtomic(where, replica)), 'a')
  assert.equal(await db.run(db.transaction(where, replica)), 'a')
  assert.equal(await db.run(() => db.runTransaction(where, { readOnly: true })), 'primary')
  assert.equal(await db.run(where), 'primary')
})

test('idle replicas take turns', async (t) => {
  const { db } = open(t, primary.config, [a.config, b.config])
  const servers = []
  for (let i = 0; i < 4; i++) servers.push(await whereRead(db))
  assert.deepEqual(servers, ['a', 'b', 'a', 'b'])
})

test('the less busy replica gets the work', async (t) => {
  const { db } = open(t, primary.config, [a.config, b.config])
  await db.run(async () => {
    const busy = hold(db)
    assert.equal(await busy.server, 'a')
    for (let i = 0; i < 4; i++) assert.equal(await whereRead(db), 'b')
    await busy.end()
  })
})

test('how busy a replica is goes by the size of its pool', async (t) => {
  const { db } = open(t, primary.config, [
    { ...a.config, max: 2 },
    { ...b.config, max: 6 },
  ])
  await db.run(
    async () => {
      const held = Array.from({ length: 8 }, () => hold(db))
      assert.equal((await Promise.all(held.map(({ server }) => server))).sort().join(''), 'aabbbbbb')
      await Promise.all(held.map(({ end }) => end()))
    },
    { maxConcurrency: 8 },
  )
})

test('one cap covers the primary and the replicas, and waiters keep their order', async (t) => {
  const { db } = open(t, primary.config, [a.config, b.config], { maxConcurrency: 1 })
  await db.run(async () => {
    const order = []
    const work = Array.from({ length: 12 }, (_, i) =>
      (i % 3 === 0 ? write(db, `cap ${i}`) : read(db)).then(() => order.push(i)),
    )
    await Promise.all(work)
    assert.deepEqual(order, [...work.keys()])
    assert.equal(db.session.stats.peakConnections, 1)
  })
})

test('a long wait behind the cap is not held against a replica', async (t) => {
  const { db, errors } = open(t, primary.config, [a.config], { maxConcurrency: 1 })
  const slow = () => db.runTransaction(() => db.one(`SELECT ${SERVER} AS server, pg_sleep(3.5)`), replica)
  const rows = await db.run(() => Promise.all([slow(), read(db), read(db)]))
  assert.deepEqual(
    rows.map(({ server }) => server),
    ['a', 'a', 'a'],
  )
  assert.deepEqual(errors, [])
})

test('a replica whose pool stays full gives way to the primary before the wait times out', async (t) => {
  const { db } = open(t, primary.config, [{ ...a.config, max: 1 }], { acquireTimeoutMillis: 4000 })
  await db.run(async () => {
    const busy = hold(db)
    assert.equal(await busy.server, 'a')
    assert.equal(await whereRead(db), 'primary')
    await busy.end()
  })
  await until(async () => (await whereRead(db)) === 'a')
})

test('a replica whose queue is full is passed over at once, and stays in use', async (t) => {
  const { db, errors } = open(t, primary.config, [{ ...a.config, max: 1 }], { maxWaiting: 1 })
  await db.run(async () => {
    const busy = hold(db)
    await busy.server
    const waiter = whereRead(db)
    assert.equal(await whereRead(db), 'primary')
    await busy.end()
    assert.equal(await waiter, 'a')
  })
  assert.deepEqual(errors, [])
})

test("a session's settings hold on a replica, and are not seen by the next session", async (t) => {
  await primary.admin(`
    CREATE ROLE tenant_user;
    CREATE TABLE invoices (tenant text);
    INSERT INTO invoices VALUES ('tenant-a'), ('tenant-b');
    GRANT SELECT ON invoices TO tenant_user;
    ALTER TABLE invoices ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own ON invoices USING (tenant = current_setting('app.tenant'))`)
  await a.catchUp()
  const { db } = open(t, primary.config, [{ ...a.config, max: 1 }])
  const list = db.transaction(() => db.any(`SELECT tenant, ${SERVER} AS server FROM invoices`), replica)
  for (const tenant of ['tenant-a', 'tenant-b']) {
    const rows = await db.run(list, { settings: { role: 'tenant_user', 'app.tenant': tenant } })
    assert.deepEqual(rows, [{ tenant, server: 'a' }])
  }
  assert.equal((await db.run(list)).length, 2)
})

test('a deadline cancels the statement on the replica', async (t) => {
  const { db } = open(t, primary.config, [a.config])
  const controller = new AbortController()
  const sleeping = async () =>
    (await a.admin(`SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'`)).length
  const options = { replica: true, signal: controller.signal }
  const running = db.run(() => db.runTransaction(() => db.query('SELECT pg_sleep(60)'), options))
  await until(sleeping)
  controller.abort()
  await assert.rejects(running, { name: 'AbortError' })
  await until(async () => !(await sleeping()))
  assert.equal(await whereRead(db), 'a')
})

test('inside a transaction on the primary it joins, and sees what is not committed', async (t) => {
  const { db, pools } = open(t, primary.config, [a.config])
  const seen = await db.run(() => db.runTransaction(() => write(db, 'joined').then(() => read(db, 'joined'))))
  assert.deepEqual(seen, { server: 'primary', found: true })
  assert.equal(pools[0].totalCount, 0)
})

test('atomics, cursors and db.pool inside it stay on its replica', async (t) => {
  const { db } = open(t, primary.config, [a.config, b.config])
  const text = `SELECT ${SERVER} AS server`
  const servers = await db.run(() =>
    db.runTransaction(async () => {
      await assert.rejects(
        db.runAtomic(() => write(db, 'refused')),
        { code: '25006' },
      )
      const rows = [await db.runAtomic(() => db.one(text)), ...(await db.pool.query(text)).rows]
      for await (const row of db.cursor(text)) rows.push(row)
      return rows.map(({ server }) => server)
    }, replica),
  )
  assert.deepEqual(servers, ['a', 'a', 'a'])
})

for (const replicas of [undefined, []]) {
  test(`with replicas: ${JSON.stringify(replicas)} it runs read-only on the primary`, async (t) => {
    const proxy = await startProxy(t, primary.config)
    const { db } = open(t, proxy.config, [], { replicas })
    await db.run(async () => {
      await db.query('SELECT 1')
      await assert.rejects(
        db.runTransaction(() => write(db, 'refused'), replica),
        { code: '25006' },
      )
      assert.equal((await read(db)).server, 'primary')
    })
    assert.deepEqual(proxy.statements.slice(0, 2), ['SELECT 1', 'BEGIN READ ONLY'])
  })
}

test('a serializable one runs on the primary, since a standby refuses that level', async (t) => {
  const { db } = open(t, primary.config, [a.config])
  assert.equal(await whereRead(db, { isolation: 'serializable' }), 'primary')
  assert.equal(await whereRead(db, { isolation: 'repeatable read' }), 'a')
})

test('a session that uses no replica sends just what it would without any', async (t) => {
  const sent = []
  const standby = await startProxy(t, a.config)
  for (const replicas of [[], [standby.config]]) {
    const proxy = await startProxy(t, primary.config)
    const { db } = open(t, proxy.config, replicas)
    await db.run(
      async () => {
        await write(db, `lone ${replicas.length}`)
        await db.runTransaction(() => write(db, `in a transaction ${replicas.length}`))
        await db.runTransaction(() => db.query('SELECT 1'), { readOnly: true })
      },
      { after: '0-1' },
    )
    sent.push(proxy.flights)
  }
  assert.equal(sent[0].length, 5)
  assert.deepEqual(sent[1], sent[0])
  assert.equal(standby.connections, 0)
})

test('a session that only reads replicas, and an empty transaction, leave the primary alone', async (t) => {
  const proxy = await startProxy(t, primary.config)
  const { db, pools } = open(t, proxy.config, [a.config])
  await db.run(() => db.runTransaction(() => {}, replica))
  assert.equal(pools[0].totalCount, 0)
  await db.run(async () => {
    for (let i = 0; i < 3; i++) assert.equal((await read(db)).server, 'a')
  })
  assert.equal(proxy.connections, 0)
})

for (const send of SEND_MODES) {
  test(`a replica is found to lack a write, and then to have it, when sending by ${send}`, async (t) => {
    const [main, standby] = [primary, a].map(({ config }) => sourceFor(send, config))
    const db = createDatabase(main.source, { ...main.options, replicas: [standby.source] })
    cleanup(t, () => db.end().then(() => Promise.all([main.pool?.end(), standby.pool?.end()])))
    const resume = await a.pause(t)
    await db.run(async () => {
      await write(db, send)
      assert.deepEqual(await read(db, send), { server: 'primary', found: true })
      await resume()
      assert.deepEqual(await read(db, send), { server: 'a', found: true })
    })
  })
}

test('in a test sandbox it stays in the sandbox', async (t) => {
  const { db } = open(t, primary.config, [a.config])
  const box = await sandbox(db)
  await db.run(() => write(db, 'sandboxed'))
  assert.deepEqual(await db.run(() => read(db, 'sandboxed')), { server: 'primary', found: true })
  await box.rollback()
  assert.deepEqual(await db.run(() => read(db, 'sandboxed')), { server: 'a', found: false })
})

test("end closes the replicas' connections, but leaves a pool that it was given open", async (t) => {
  const given = new pg.Pool(b.config)
  cleanup(t, () => given.end())
  const db = createDatabase(primary.postgres.url, {
    replicas: [`${a.postgres.url}?application_name=ended`, given],
  })
  const connections = async () =>
    (await a.admin(`SELECT FROM pg_stat_activity WHERE application_name = 'ended'`)).length
  assert.deepEqual([await whereRead(db), await whereRead(db), await connections()], ['a', 'b', 1])
  await db.end()
  await until(async () => (await connections()) === 0)
  assert.equal((await given.query('SELECT 1')).rowCount, 1)
})

test('bad replica options are a TypeError that names them', async (t) => {
  for (const replicas of [a.postgres.url, [''], [null], [42]]) {
    assert.throws(() => createDatabase(primary.config, { replicas }), {
      name: 'TypeError',
      message: /"replicas"/,
    })
  }
  const { db } = open(t, primary.config, [a.config])
  for (const options of [{ replica: 'yes' }, { replica: true, readOnly: false }]) {
    assert.throws(() => db.transaction(() => {}, options), { name: 'TypeError', message: /"replica"/ })
  }
})
