import assert from 'node:assert/strict'
import { describe, test } from 'node:test'
import fc from 'fast-check'
import { cleanup } from '../support/cleanup.js'
import { startProxy } from '../support/proxy.js'
import { deferred, until } from '../support/wait.js'
import { open, read, SERVER, startCluster, whereRead, write } from './cluster.js'

const { primary, standbys } = await startCluster(['a', 'b'], { max_standby_streaming_delay: 0 })
const [a, b] = standbys
const replica = { replica: true }

const passedOver = (errors) => errors.filter(({ message }) => /passed over/.test(message))
const untilUsed = (db, name) => until(async () => (await whereRead(db)) === name)
const untilSleeping = (node) =>
  until(async () => (await node.admin(`SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'`)).length)

function kill(t, standby) {
  cleanup(t, () => standby.postgres.start().then(standby.catchUp))
  return standby.postgres.halt('immediate')
}

test('a killed standby is passed over, reported once, and used again when it returns', async (t) => {
  const { db, errors } = open(t, primary.config, [a.config, b.config])
  assert.deepEqual([await whereRead(db), await whereRead(db)], ['a', 'b'])
  await kill(t, a)
  const servers = await Promise.all(Array.from({ length: 20 }, () => whereRead(db)))
  assert.deepEqual(new Set(servers), new Set(['b']))
  await kill(t, b)
  assert.equal(await whereRead(db), 'primary')
  await a.postgres.start()
  await untilUsed(db, 'a')
  assert.deepEqual(
    passedOver(errors).map(({ message }) => message.split(' ')[0]),
    ['replicas[0]', 'replicas[1]'],
  )
})

test('a replica that was down from the start is used once it is up', async (t) => {
  await kill(t, a)
  const { db } = open(t, primary.config, [], { replicas: [a.config] })
  assert.deepEqual(await db.run(() => write(db, 'down').then(() => read(db, 'down'))), {
    server: 'primary',
    found: true,
  })
  await a.postgres.start()
  await untilUsed(db, 'a')
})

test('a wrong password for a replica fails no request, and onError gets the cause', async (t) => {
  const { db, errors } = open(t, primary.config, [{ ...a.config, password: 'not-the-password' }])
  assert.equal(await whereRead(db), 'primary')
  assert.equal(errors.length, 1)
  assert.equal(errors[0].cause.code, '28P01')
  assert.doesNotMatch(errors[0].message, /not-the-password/)
})

test('a standby that is killed under the first statement costs the caller nothing', async (t) => {
  const { db } = open(t, primary.config, [a.config])
  let calls = 0
  const text = `SELECT ${SERVER} AS server FROM pg_sleep(60 * pg_is_in_recovery()::int)`
  const reading = db.run(() => db.runTransaction(() => (calls++, db.one(text)), replica))
  await untilSleeping(a)
  await kill(t, a)
  assert.deepEqual([await reading, calls], [{ server: 'primary' }, 1])
})

test('a transaction that has read from a replica fails with it, and does not change server', async (t) => {
  const { db } = open(t, primary.config, [a.config])
  const work = async () => {
    assert.equal((await read(db)).server, 'a')
    await kill(t, a)
    await read(db)
  }
  await assert.rejects(
    db.run(() => db.runTransaction(work, replica)),
    /terminat|ECONNRESET|EPIPE/i,
  )
  assert.equal(await whereRead(db), 'primary')
})

for (const when of ['before', 'after']) {
  for (const sql of ['pg_last_wal_replay_lsn', 'BEGIN']) {
    test(`a link that is cut ${when} ${sql} reaches the replica is passed over`, async (t) => {
      const proxy = await startProxy(t, a.config)
      const { db } = open(t, primary.config, [proxy.config, b.config])
      const fault = proxy.fault({ action: 'cut', when, sql })
      const text = `SELECT ${SERVER} || current_setting('app.tenant') AS seen`
      const both = () => db.runAtomic(() => Promise.all([db.one(text), db.one(text)]))
      const rows = await db.run(() => db.runTransaction(both, replica), { settings: { 'app.tenant': '1' } })
      assert.deepEqual(rows, [{ seen: 'b1' }, { seen: 'b1' }])
      assert.ok(fault.hit)
    })
  }
}

describe('waits of several seconds', { concurrency: true }, () => {
  test('a replica that never answers is waited for once, and used when it does answer', async (t) => {
    const proxy = await startProxy(t, a.config)
    proxy.newLinks = 'stall'
    const { db, errors, pools } = open(t, primary.config, [{ ...proxy.config, max: 2 }])
    const servers = await Promise.all(Array.from({ length: 8 }, () => whereRead(db)))
    assert.deepEqual(new Set(servers), new Set(['primary']))
    assert.equal(passedOver(errors).length, 1)

    await until(() => pools[0].totalCount === 0)
    assert.equal(await whereRead(db), 'primary')
    assert.equal(pools[0].totalCount, 0)
    proxy.newLinks = 'pass'
    await untilUsed(db, 'a')
  })

  test('a replica that falls silent under the first statement is given up for the primary', async (t) => {
    const proxy = await startProxy(t, a.config)
    const { db } = open(t, primary.config, [{ ...proxy.config, max: 1 }])
    const fault = proxy.fault({ action: 'stall', sql: 'BEGIN' })
    const reading = whereRead(db)
    await fault.fired
    proxy.newLinks = 'stall'
    assert.equal(await reading, 'primary')
    proxy.newLinks = 'pass'
    await untilUsed(db, 'a')
  })

  test('a long statement on a replica whose pool it fills is not taken for silence', async (t) => {
    const { db, errors } = open(t, primary.config, [{ ...a.config, max: 1 }])
    const text = `SELECT ${SERVER} AS server FROM pg_sleep(9)`
    assert.deepEqual(await db.run(() => db.runTransaction(() => db.one(text), replica)), { server: 'a' })
    assert.deepEqual(errors, [])
  })

  test('callers with short deadlines still find a silent replica out', async (t) => {
    const proxy = await startProxy(t, a.config)
    proxy.newLinks = 'stall'
    const { db } = open(t, primary.config, [proxy.config])
    const attempt = () => whereRead(db, { timeoutMillis: 500 }).catch(({ name }) => name)
    assert.equal(await attempt(), 'DeadlineExceeded')
    await until(async () => (await attempt()) === 'primary')
  })
})

test('a recovery conflict is a 40001 for the caller, which retry covers', async (t) => {
  const { db } = open(t, primary.config, [a.config])
  for (const retry of [0, 1]) {
    await a.catchUp()
    let attempts = 0
    const work = () => db.one('SELECT (SELECT count(*) FROM notes), pg_sleep($1)', [attempts++ ? 0 : 60])
    const outcome = db.run(() => db.runTransaction(work, { replica: true, retry })).catch((error) => error)
    await untilSleeping(a)
    await primary.admin('BEGIN; LOCK notes; COMMIT')
    assert.equal((await outcome).code, retry ? undefined : '40001')
    assert.equal(attempts, retry + 1)
  }
})

test('retry also covers a recovery conflict that closes an idle connection', async (t) => {
  const { db } = open(t, primary.config, [a.config])
  let attempts = 0
  const work = async () => {
    await read(db)
    if (attempts++ === 0) {
      await primary.admin('BEGIN; LOCK notes; COMMIT')
      await a.catchUp()
    }
    return read(db)
  }
  assert.equal((await db.run(() => db.runTransaction(work, { replica: true, retry: 1 }))).server, 'a')
  assert.equal(attempts, 2)
})

test('end settles a transaction that waits for a silent replica', async (t) => {
  const proxy = await startProxy(t, a.config)
  const { db } = open(t, primary.config, [], { replicas: [proxy.config] })
  const fault = proxy.fault({ action: 'stall', sql: 'pg_last_wal_replay_lsn' })
  const outcome = deferred()
  whereRead(db).then(outcome.resolve, ({ name }) => outcome.resolve(name))
  await fault.fired
  await db.end({ timeoutMillis: 0 })
  assert.equal(await outcome.promise, 'DatabaseEnded')
  await until(() => proxy.openLinks === 0)
})

test('under cuts and aborts at any step, no read is stale, no cap is broken and no slot is lost', async (t) => {
  const proxies = [await startProxy(t, a.config), await startProxy(t, b.config)]
  const replicas = proxies.map(({ config }) => ({ ...config, max: 2 }))
  const { db } = open(t, { ...primary.config, max: 2 }, replicas, { maxConcurrency: 2 })
  await b.pause(t)
  const step = fc.record({ writes: fc.boolean(), abortAfterTurns: fc.nat(30), cuts: fc.nat(40) })
  const steps = fc.sample(step, { seed: 3, numRuns: 160, unbiased: true }).entries()

  async function run(body, { writes, abortAfterTurns, cuts }) {
    if (writes) await write(db, body)
    const controller = new AbortController()
    const aborted = read(db, body, { signal: controller.signal })
    const reads = Promise.allSettled([aborted, read(db, body), read(db, body)])
    for (let turn = 0; turn < abortAfterTurns; turn++) await new Promise(setImmediate)
    controller.abort()
    proxies[cuts]?.fault({ action: 'cut', sql: /BEGIN|replay_lsn/ })
    for (const [index, { status, value, reason }] of (await reads).entries()) {
      if (status === 'fulfilled') assert.equal(value.found, writes)
      else assert.deepEqual([index, reason.name], [0, 'AbortError'])
    }
    assert.ok(db.session.stats.peakConnections <= 2)
  }
  async function call() {
    for (const [index, next] of steps) await db.run(() => run(`step ${index}`, next))
  }
  await Promise.all([call(), call(), call(), call()])
})
