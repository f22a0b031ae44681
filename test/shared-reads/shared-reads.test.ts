import assert from 'node:assert/strict'
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { test } from 'node:test'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import type { DatabaseOptions, SessionOptions } from 'pg-ambient'
import { sandbox } from 'pg-ambient/testing'
import { ReadHistory } from '../../src/shared-reads/read-history.js'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection } from '../support/numbers.js'
import { startProxy } from '../support/proxy.js'
import { until } from '../support/wait.js'

const server = await freshDatabase()
const { pid, stored } = await numbersTable(server)
await server.admin(`
  CREATE TABLE locked AS SELECT 1 AS n;
  CREATE FUNCTION store(n int) RETURNS int LANGUAGE sql AS 'INSERT INTO numbers SELECT n WHERE n > 0 RETURNING n';
  CREATE FUNCTION disguised(n int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN IF n > 0 THEN RETURN store(n); END IF; RETURN 0; END'`)

const ECHO = 'SELECT 60 / $1::int AS n'
type Read = [text: string, value: number, options?: SessionOptions]

/** A pool of one behind a proxy. */
async function setUp(t, options: DatabaseOptions = {}, send: 'batch' | 'prepare' = 'batch') {
  const proxy = await startProxy(t, server.pooledConfig)
  const db = server.open(t, { ...proxy.config, max: 1, send }, { shareReads: true, onError() {}, ...options })
  const read = ([text, value, session]: Read) =>
    db
      .run(() => db.one(text, [value]), session)
      .then(
        ({ n }) => n,
        (error) => error.code ?? error.message,
      )
  const shared = () =>
    proxy.flights.filter((flight) => flight.filter((text) => text.startsWith('COMMIT')).length > 1)

  /** Queues what `start` begins behind a borrowed connection, so that all of it is waiting at once. */
  async function queued<T>(start: () => Promise<T>) {
    const { release } = await db.run(db.getConnection)
    proxy.reset()
    const results = start()
    release()
    return results
  }
  const together = (reads: Read[]) => queued(() => Promise.all(reads.map(read)))
  /** Runs the text until the library shares it. On a busy machine a first run may not count as quick. */
  const learn = (text: string, value = 1) =>
    until(
      async () => (
        await together([
          [text, value],
          [text, value],
        ]),
        shared().length > 0
      ),
    )
  return { db, proxy, read, shared, queued, together, learn }
}

for (const send of ['batch', 'prepare'] as const) {
  test(`waiting reads travel in one write with one Sync, each in its own transaction and settings (${send})`, async (t) => {
    const { proxy, together, learn } = await setUp(t, {}, send)
    const text = `SELECT concat(current_setting('app.tenant', true), $1::text, current_setting('transaction_read_only')) AS n`
    await learn(text)
    const as = (tenant: string) => ({ settings: { 'app.tenant': tenant } })
    await until(async () => {
      const seen = await together([
        [text, 1, as('a')],
        [text, 2],
        [text, 3, as('c')],
      ])
      assert.deepEqual(
        seen.map((each) => each.replace(/on|off/, '')),
        ['a1', '2', 'c3'],
      )
      return (
        seen.every((each) => each.endsWith('on')) &&
        proxy.messages.filter((name) => name === 'Sync').length === 1
      )
    })
  })

  test(`a read inherits neither modes nor locks from the read before it in a batch (${send})`, async (t) => {
    const { together, learn, proxy } = await setUp(t, {}, send)
    const text = `SELECT concat(current_setting('transaction_isolation'), ', ', current_setting('transaction_read_only'),
      ', ', (SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid() AND relation = $1::regclass)) AS n`
    const fromLocked = 'SELECT n FROM locked WHERE n = $1'
    await learn(text, 'locked' as any)
    await learn(fromLocked)
    const look = (settings?: object): Read => [text, 'locked' as any, { settings }]
    await until(async () => {
      const seen = await together([
        look({ default_transaction_isolation: 'serializable' }),
        look(),
        [fromLocked, 1],
        look({ 'app.tenant': 'a' }),
        look({ default_transaction_isolation: 'repeatable read' }),
        look(),
      ])
      // On a busy machine some go alone, and then not read-only.
      if (proxy.flights.length > 1) return false
      const plain = 'read committed, on, 0'
      assert.deepEqual(seen, ['serializable, on, 0', plain, 1, plain, 'repeatable read, on, 0', plain])
      return true
    })
  })

  test(`an error reaches its own caller alone, and the reads behind it are sent again (${send})`, async (t) => {
    const { together, learn, shared } = await setUp(t, {}, send)
    await learn(ECHO)
    const badRole = { settings: { role: 'nobody_has_this_role' } }
    const seen = await together([
      [ECHO, 1],
      [ECHO, 0],
      [ECHO, 2],
      [ECHO, 3, badRole],
      [ECHO, 4],
      [ECHO, 0],
      [ECHO, 5],
    ])
    assert.deepEqual(seen, [60, '22012', 30, '22023', 15, '22012', 12])
    assert.ok(shared().length > 0)
  })
}

test('a stale prepared statement in the middle of a write is mended unseen', async (t) => {
  const { together, learn } = await setUp(t, {}, 'prepare')
  await server.admin('CREATE TABLE changing AS SELECT 1 AS n')
  const star = 'SELECT * FROM changing WHERE n = $1'
  await learn(ECHO)
  await learn(star)
  await server.admin('ALTER TABLE changing ADD more int')
  assert.deepEqual(
    await together([
      [ECHO, 1],
      [star, 1],
      [ECHO, 2],
    ]),
    [60, 1, 30],
  )
})

test('nothing is shared by default, or if it is new, slow, volatile or not one SELECT', async (t) => {
  const { together, learn, shared } = await setUp(t)
  await learn(ECHO)
  const never = [
    'SELECT $1::int AS n, random()',
    'SELECT $1::int AS n, pg_catalog . "random" /**/ ()',
    'SELECT store($1 - 1) AS n',
    'SELECT count(*) + $1 AS n FROM generate_series(1, 400000)',
    'WITH one AS (SELECT $1::int AS n) SELECT * FROM one',
  ]
  for (const text of never) {
    for (let round = 0; round < 3; round++)
      await together([
        [text, 1],
        [text, 1],
      ])
    assert.deepEqual(shared(), [], text)
  }
  await together([
    [ECHO, 1],
    ['SELECT $1::int AS n, 1 AS is_new', 1],
  ])
  assert.deepEqual(shared(), [])

  const plain = await setUp(t, { shareReads: false })
  for (let round = 0; round < 3; round++)
    await plain.together([
      [ECHO, 1],
      [ECHO, 1],
    ])
  assert.deepEqual(plain.shared(), [])
})

test('a read that turns out to write runs alone once, is not shared again, and is no sign of a failover', async (t) => {
  const { db, together, learn, shared } = await setUp(t)
  const text = 'SELECT disguised($1) AS n'
  await learn(text, 0)
  const before = await db.run(() => pid(db))
  assert.deepEqual(
    await together([
      [text, 0],
      [text, 1],
      [text, 2],
    ]),
    [0, 1, 2],
  )
  assert.deepEqual(await stored(), [1, 2])
  for (let round = 0; round < 2; round++)
    await together([
      [text, 0],
      [text, 0],
    ])
  assert.deepEqual(shared(), [])
  if (!process.env.TEST_POOLER_PORT) assert.equal(await db.run(() => pid(db)), before)
})

test("nobody's read waits for another's lock", async (t) => {
  const proxy = await startProxy(t, server.pooledConfig)
  const db = server.open(t, { ...proxy.config, max: 2, send: 'batch' }, { shareReads: true })
  const fromLocked = 'SELECT n FROM locked WHERE n = $1'
  const read = (text: string) => db.run(() => db.one(text, [1]))
  const burst = async () => {
    const borrowed = await db.run(() => Promise.all([db.getConnection(), db.getConnection()]))
    proxy.reset()
    const reads = [ECHO, fromLocked, ECHO, ECHO].map(read)
    borrowed[0].release()
    await until(() => proxy.flights.length > 0)
    borrowed[1].release()
    return reads
  }
  const sharesLocked = () =>
    proxy.flights.some((flight) => flight.includes(fromLocked) && flight.includes(ECHO))
  await until(async () => (await Promise.all(await burst()), sharesLocked()))

  const locker = await server.connect(t)
  await locker.query('BEGIN; LOCK locked')
  const [first, stuck, ...behind] = await burst()
  assert.deepEqual(await Promise.all([first, ...behind]), [{ n: 60 }, { n: 60 }, { n: 60 }])
  await locker.query('COMMIT')
  assert.deepEqual(await stuck, { n: 1 })
})

for (const position of [0, 1]) {
  test(`an abort of the ${position ? 'second' : 'first'} read of a write reaches no other`, async (t) => {
    const { proxy, queued, read, learn } = await setUp(t)
    await learn(ECHO)
    const controller = new AbortController()
    const fault = proxy.fault({ action: 'stall', when: 'after', sql: 'BEGIN READ ONLY' })
    const reads: Promise<unknown>[] = []
    await queued(async () => {
      for (const at of [0, 1, 2])
        reads.push(read([ECHO, at + 1, at === position ? { signal: controller.signal } : {}]))
    })
    await fault.fired
    controller.abort(new Error('left'))
    assert.equal(await reads[position], 'left')
    proxy.resume()
    assert.deepEqual(await Promise.all(reads), [60, 30, 20].with(position, 'left' as any))
  })
}

test('after a lost link every read of the write rejects, and none is sent again', async (t) => {
  const { db, proxy, queued, learn } = await setUp(t)
  await learn(ECHO)
  proxy.fault({ action: 'cut', when: 'after', sql: 'BEGIN READ ONLY' })
  await queued(() => Promise.all([1, 2, 3].map((n) => rejection(db.run(() => db.one(ECHO, [n]))))))
  assert.equal(proxy.statements.filter((text) => text === ECHO).length, 3)
})

test("shared reads count toward the session's cap, the group's cap, stats and the diagnostics", async (t) => {
  const { db, queued, together, shared, learn } = await setUp(t, { maxPerGroup: 3 })
  await learn(ECHO)
  const widest = () => Math.max(...shared().map((flight) => flight.filter((text) => text === ECHO).length))
  const ended: unknown[] = []
  const note = (event: any) => void (event.session === 'greedy' && ended.push(event.rowCount))
  subscribe('pg-ambient:statement:end', note)
  t.after(() => unsubscribe('pg-ambient:statement:end', note))

  const fanOut = () =>
    Promise.all(Array.from({ length: 20 }, () => db.one(ECHO, [1]))).then(() => db.session!.stats)
  const stats = await queued(() => db.run(fanOut, { maxConcurrency: 2, name: 'greedy' }))
  assert.deepEqual([widest(), stats.statements, stats.peakConnections, ended], [2, 20, 2, Array(20).fill(1)])
  await learn(ECHO)
  await together(Array(20).fill([ECHO, 1, { group: 'a' }]))
  assert.equal(widest(), 3)
})

test('reads go alone while there are connections for all, and together once there are not', async (t) => {
  const proxy = await startProxy(t, server.pooledConfig)
  const db = server.open(t, { ...proxy.config, max: 3, send: 'batch' }, { shareReads: true, maxPerGroup: 2 })
  const caller = async (_: unknown, index: number) => {
    const group = index % 4 === 0 ? `group ${index % 8}` : undefined
    for (let n = 1; n <= 6; n++)
      assert.deepEqual(await db.run(() => db.one(ECHO, [n]), { group }), { n: 60 / n })
  }
  await Promise.all(Array.from({ length: 2 }, caller))
  assert.ok(!proxy.statements.includes('BEGIN READ ONLY'))
  await until(async () => {
    proxy.reset()
    await Promise.all(Array.from({ length: 24 }, caller))
    return proxy.flights.length < (24 * 6) / 2
  })
})

test("in a sandbox nothing is shared, and reads see the sandbox's rows", async (t) => {
  const { db, proxy, read, learn } = await setUp(t)
  const count = 'SELECT count(*)::int + $1 AS n FROM numbers'
  await learn(count)
  const box = await sandbox(db)
  proxy.reset()
  await db.run(() => db.query('INSERT INTO numbers VALUES (1)'))
  assert.deepEqual(await Promise.all([read([count, 0]), read([count, 0])]), [1, 1])
  await box.rollback()
  assert.ok(!proxy.statements.includes('BEGIN READ ONLY'))
})

test('a batch shows how quick its reads are, and has the round trip measured', async () => {
  const history = new ReadHistory(async () => ({ volatile: [], millis: 3 }))
  history.ranAlone('SELECT 1', 4)
  const record = history.shareable('SELECT 1', 0)!
  history.ranTogether(record, 5, 5)
  assert.equal(record.millis, 1)
  await until(() => history.roundTripMillis === 3)
  history.ranTogether(record, 20, 5)
  assert.equal(record.millis, 0.1)
})

test('a million distinct texts leave the heap flat', async () => {
  setFlagsFromString('--expose-gc')
  const gc = runInNewContext('gc')
  const history = new ReadHistory(async () => ({ volatile: [], millis: 0 }))
  const heapAfter = async (from: number, to: number) => {
    for (let index = from; index < to; index++) {
      history.ranAlone(index % 100 ? `SELECT ${index}` : `SELECT f${index}()`, 0.1)
      if (index % 100 === 0) await null
    }
    gc()
    return process.memoryUsage().heapUsed
  }
  const warm = await heapAfter(0, 10_000)
  assert.ok((await heapAfter(10_000, 1_000_000)) - warm < 2 ** 21)
})
