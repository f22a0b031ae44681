import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { test } from 'node:test'
import { promisify } from 'node:util'
import pg from 'pg'
import { AcquireTimeout, createDatabase, DatabaseEnded, NoSessionAvailable } from 'pg-ambient'
import { real } from '../../src/real-timers.js'
import { TYPESCRIPT_FLAGS } from '../support/child.js'
import { cleanup } from '../support/cleanup.js'
import { freshDatabase, SEND_MODES } from '../support/database.js'
import { startProxy } from '../support/proxy.js'
import { deferred, until } from '../support/wait.js'
import { backend, backends, PROTOCOL, range } from './support.js'

const server = await freshDatabase()
const boom = new Error('boom')
const ignore = () => {}
const send = (channel, payload = '') => server.admin('SELECT pg_notify($1, $2)', [channel, payload])

let opened = 0
/** A Database whose backends can be told from those of other tests, and what it reports. */
function open(t, config = {}, options = {}) {
  const application_name = `listener-${++opened}`
  const errors: any[] = []
  const onError = (error) => errors.push(error)
  const db = server.open(t, { ...PROTOCOL, application_name, ...config }, { onError, ...options })
  const mine = `application_name = '${application_name}'`
  const links = async () => (await backends(server, mine)).length
  const terminate = async () => server.admin('SELECT pg_terminate_backend($1)', [await backend(server, mine)])
  return { db, errors, links, terminate }
}

async function subscribe(db, channel) {
  const heard: string[] = []
  const state = { heard, reconnects: 0, until: (payload) => until(() => heard.includes(payload)) }
  const onReconnect = () => state.reconnects++
  return Object.assign(state, await db.listen(channel, (payload) => heard.push(payload), { onReconnect }))
}

test('a payload reaches the handlers of its channel, in order, without a session', async (t) => {
  const { db, errors } = open(t)
  const [a, alsoA, b] = await Promise.all(['a', 'a', 'b'].map((channel) => subscribe(db, channel)))
  const payloads = ['', `it's "quoted" \\ é😀\n`, ...range(20).map(String)]
  await db.run(async () => {
    for (const payload of payloads) await db.notify('a', payload)
    await db.notify('b')
  })
  await b.until('')
  assert.deepEqual([a.heard, alsoA.heard, b.heard, errors], [payloads, payloads, [''], []])
})

test('all listeners share one connection, which takes no pool slot and closes with the last', async (t) => {
  const { db, links } = open(t, { max: 1 })
  const subscribers = await Promise.all(range(50).map((n) => subscribe(db, `channel ${n}`)))
  assert.equal(await links(), 1)
  assert.deepEqual(db.stats(), { max: 1, open: 0, inUse: 0, waiting: 0 })
  await db.run(async () => {
    await using _theOnlySlot = await db.getConnection()
    subscribers.push(await subscribe(db, 'late'))
    await send('late', 'x')
    await subscribers.at(-1).until('x')
    await Promise.all(subscribers.map(({ stop }) => stop()))
    await until(async () => (await links()) === 1)
  })
  const again = await subscribe(db, 'late')
  await send('late', 'y')
  await again.until('y')
})

test('a stopped handler is not called again, and a channel is left with its last handler', async (t) => {
  const proxy = await startProxy(t, server.config)
  const { db } = open(t, proxy.config)
  const other = await subscribe(db, 'other')
  const [leaving, staying] = [await subscribe(db, 'a'), await subscribe(db, 'a')]
  await leaving.stop()
  await leaving.stop()
  await send('a', 'x')
  await staying.until('x')
  await staying[Symbol.asyncDispose]()
  assert.deepEqual(proxy.statements, ['LISTEN "other"', 'LISTEN "a"', 'UNLISTEN "a"'])
  assert.deepEqual([leaving.heard, other.heard], [[], []])
})

test('a handler can stop itself, with further notifications on their way', async (t) => {
  const { db } = open(t)
  const witness = await subscribe(db, 'a')
  const heard: string[] = []
  const subscription = await db.listen('a', async (payload) => {
    heard.push(payload)
    await subscription.stop()
  })
  await server.admin(`NOTIFY a, '1'; NOTIFY a, '2'`)
  await witness.until('2')
  assert.deepEqual(heard, ['1'])
})

test('each call has a new session, and nothing of the scope that subscribed', async (t) => {
  const { db } = open(t)
  const calls: any[] = []
  const handler = async () => {
    const session = db.session!
    const { tenant } = await db.one(`SELECT coalesce(current_setting('app.tenant', true), '') AS tenant`)
    calls.push({ session, seen: [session.name, session.inTransaction, tenant] })
  }
  const subscribing = db.transaction(async () => {
    await db.listen('jobs', handler)
    throw boom
  })
  await assert.rejects(db.run(subscribing, { settings: { 'app.tenant': 'tenant-a' } }), boom)
  await server.admin(`NOTIFY jobs, '1'; NOTIFY jobs, '2'`)
  await until(() => calls.length === 2)
  assert.notEqual(calls[0].session, calls[1].session)
  for (const { seen } of calls) assert.deepEqual(seen, ['listen jobs', false, ''])
})

test('a handler that fails or never ends holds up no other call', async (t) => {
  const { db, errors } = open(t)
  const gate = deferred()
  await db.listen('a', () => gate.promise)
  await db.listen('a', () => Promise.reject(boom))
  await db.listen('a', () => assert.fail(boom))
  const last = await subscribe(db, 'a')
  await server.admin(`NOTIFY a, '1'; NOTIFY a, '2'`)
  await last.until('2')
  gate.resolve()
  assert.deepEqual(errors, [boom, boom, boom, boom])
})

test('in a transaction, notify is delivered on commit and only then', async (t) => {
  const { db } = open(t)
  const a = await subscribe(db, 'a')
  const undone = async () => {
    await db.notify('a', 'undone')
    throw boom
  }
  await db.run(async () => {
    await assert.rejects(db.runTransaction(undone), boom)
    await db.runTransaction(async () => {
      await db.notify('a', 'committed')
      await assert.rejects(db.runAtomic(undone), boom)
      await send('a', 'meanwhile')
      await a.until('meanwhile')
    })
  })
  await a.until('committed')
  assert.deepEqual(a.heard, ['meanwhile', 'committed'])
})

test('any channel name works, and is told from those like it', async (t) => {
  const { db } = open(t)
  const long = 'x'.repeat(63)
  const names = [
    'jobs',
    'Jobs',
    ' jobs',
    'a"b',
    `a'; NOTIFY jobs; --`,
    '*',
    'select',
    '1',
    '$1\\',
    'é😀',
    '\ud800',
  ]
  names.push('a\nb', 'a\0b', '__proto__', long, `${long}a`, `${long}b`, 'é'.repeat(32))
  const subscribers = await Promise.all(names.map((name) => subscribe(db, name)))
  await db.run(async () => {
    for (const [index, name] of names.entries()) await db.notify(name, String(index))
  })
  await subscribers.at(-1).until(String(names.length - 1))
  assert.deepEqual(
    subscribers.map(({ heard }) => heard),
    names.map((_, index) => [String(index)]),
  )
})

test('an oversized payload is refused before it can harm the transaction', async (t) => {
  const { db } = open(t)
  const a = await subscribe(db, 'a')
  const largest = `${'é'.repeat(3999)}x`
  await db.run(
    db.transaction(async () => {
      await assert.rejects(db.notify('a', `${largest}x`), {
        name: 'RangeError',
        message: /8000 bytes.* 7999/,
      })
      await db.notify('a', largest)
    }),
  )
  await a.until(largest)
})

test('bad arguments are refused, naming the cause', async (t) => {
  const { db, links } = open(t) as any
  const refused = (call, message) => assert.rejects(call, { name: 'TypeError', message })
  await refused(db.listen('', ignore), /listen: the channel/)
  await refused(db.listen('a'), /expected a function/)
  await refused(db.listen('a', ignore, { onReconnect: 1 }), /"onReconnect"/)
  await refused(db.listen('a', ignore, { retry: 1 }), /unknown option "retry"/)
  await refused(db.notify(undefined, 'x'), /notify: the channel/)
  await refused(db.notify('a', { id: 1 }), /JSON.stringify/)
  await refused(db.notify('a', 'x\0'), /without NUL/)
  await assert.rejects(db.notify('a', 'x'), NoSessionAvailable)
  assert.equal(await links(), 0)
})

for (const mode of SEND_MODES.filter((name) => name !== 'custom')) {
  test(`a terminated ${mode} connection reconnects, listens again and tells each subscriber`, async (t) => {
    const { db, errors, links, terminate } = open(t, { send: mode })
    const [a, b] = [await subscribe(db, 'a'), await subscribe(db, 'b')]
    for (const round of [1, 2]) {
      await terminate()
      await until(() => a.reconnects === round && b.reconnects === round)
      await Promise.all([send('a', `${round}`), send('b', `${round}`)])
      await Promise.all([a.until(`${round}`), b.until(`${round}`)])
      await until(async () => (await links()) === 1)
    }
    assert.deepEqual([a.heard, b.heard, errors.length], [['1', '2'], ['1', '2'], 2])
  })
}

test('onReconnect runs in a session once listening has resumed, and its error goes to onError', async (t) => {
  const { db, errors, terminate } = open(t)
  const heard = deferred<string>()
  await db.listen('a', heard.resolve, {
    async onReconnect() {
      await db.notify('a', 'from onReconnect')
      throw boom
    },
  })
  await terminate()
  assert.equal(await heard.promise, 'from onReconnect')
  await until(() => errors.includes(boom))
  assert.equal(errors[0].code, '57P01')
})

test('a silent link is noticed, even while subscribers keep coming and going', async (t) => {
  const proxy = await startProxy(t, server.config)
  const { db, errors } = open(t, proxy.config)
  const a = await subscribe(db, 'a')
  proxy.stallAll()
  await until(async () => {
    await db.listen('a', ignore).then(({ stop }) => stop(), ignore)
    return a.reconnects > 0
  })
  await send('a', 'x')
  await a.until('x')
  assert.match(errors[0].message, /without an answer/)
  assert.equal(a.reconnects, 1)
})

test('a quiet link that answers its pings is kept', async (t) => {
  // The heartbeat is the only timer of this length. The test decides when it is due.
  const { startTimer } = real
  let beat = () => {}
  t.mock.method(real, 'startTimer', (fn, millis) => {
    const timer = startTimer(fn, millis === 5000 ? 600_000 : millis)
    if (millis === 5000) beat = () => (timer.clear(), fn())
    return timer
  })
  const proxy = await startProxy(t, server.config)
  const { db, errors } = open(t, proxy.config)
  const a = await subscribe(db, 'a')
  for (const pings of range(3)) {
    beat()
    await until(() => proxy.pings === pings)
    await send('a', `${pings}`)
    await a.until(`${pings}`)
    await subscribe(db, `after ping ${pings}`)
  }
  assert.deepEqual([proxy.connections, a.reconnects, errors], [1, 0, []])
})

/** A `listenSource` that the test can make fail or hang. */
function switchable(t) {
  const source = Object.assign(
    async () => {
      source.attempts++
      await source.before()
      const connection = (source.last = await server.connect(t))
      return { connection, release: () => void source.releases++ }
    },
    { attempts: 0, releases: 0, before: ignore as () => unknown, last: undefined as any },
  )
  const terminate = () => server.admin('SELECT pg_terminate_backend($1)', [source.last.processID])
  return { source, terminate }
}

test('attempts to reconnect back off, are reported once, and end in one onReconnect', async (t) => {
  const { source, terminate } = switchable(t)
  const { db, errors } = open(t, {}, { listenSource: source })
  const [a, leaving] = [await subscribe(db, 'a'), await subscribe(db, 'b')]
  t.mock.method(Math, 'random', () => 1)
  const times: number[] = []
  source.before = () => times.push(performance.now()) <= 4 && assert.fail(boom)
  await terminate()
  await until(() => times.length > 0)
  await leaving.stop()
  await until(() => a.reconnects > 0)
  // A timer may be late, but is never early by more than its rounding.
  for (const n of range(4)) assert.ok(times[n] - times[n - 1] > 40 * 2 ** n, `wait ${n}`)
  await send('a', 'x')
  await a.until('x')
  assert.deepEqual([a.reconnects, leaving.reconnects], [1, 0])
  assert.deepEqual(
    errors.map((error) => error.code ?? error),
    ['57P01', boom],
  )
})

test('a listen that cannot connect rejects with the cause and leaves nothing behind', async (t) => {
  const { source } = switchable(t)
  const { db, errors } = open(t, {}, { listenSource: source })
  source.before = () => assert.fail(boom)
  const heard: string[] = []
  await Promise.all(
    range(5).map(() =>
      assert.rejects(
        db.listen('a', (payload) => heard.push(payload)),
        boom,
      ),
    ),
  )
  assert.equal(source.attempts, 1)
  source.before = ignore
  const a = await subscribe(db, 'a')
  await send('a', 'x')
  await a.until('x')
  assert.deepEqual([heard, a.reconnects, errors], [[], 0, []])
  await assert.rejects(open(t, { database: 'absent' }).db.listen('a', ignore), { code: '3D000' })
})

test('a link that is cut during LISTEN fails that call, and the others resume', async (t) => {
  const proxy = await startProxy(t, server.config)
  const { db } = open(t, proxy.config)
  const a = await subscribe(db, 'a')
  proxy.fault({ action: 'cut', when: 'after', sql: 'LISTEN "b"' })
  await assert.rejects(db.listen('b', ignore), /terminated|ECONNRESET/)
  await until(() => a.reconnects === 1)
  assert.equal(proxy.statements.at(-1), 'LISTEN "a"')
})

test('a connection on which LISTEN is refused is not tried again', async (t) => {
  const { source, terminate } = switchable(t)
  const refusingOnce = async () => {
    const given = await source()
    if (source.attempts === 2) await given.connection.query('BEGIN; SELECT 1 / 0').catch(ignore)
    return given
  }
  const { db, errors } = open(t, {}, { listenSource: refusingOnce })
  const a = await subscribe(db, 'a')
  await terminate()
  await until(() => a.reconnects === 1)
  assert.deepEqual([errors.map(({ code }) => code), source.releases], [['57P01', '25P02'], 2])
})

test('a source that does not answer times out, and what it gives late is given back', async (t) => {
  const { source } = switchable(t)
  const gate = deferred()
  source.before = () => gate.promise
  const { db } = open(t, {}, { listenSource: source, acquireTimeoutMillis: 50 })
  await assert.rejects(db.listen('a', ignore), AcquireTimeout)
  gate.resolve()
  await until(() => source.releases === 1)
})

test('neither stop() nor end() waits for a connection that is still opening', async (t) => {
  const { source, terminate } = switchable(t)
  const { db, errors } = open(t, {}, { listenSource: source, acquireTimeoutMillis: 2 ** 30 })
  const [a, b] = [await subscribe(db, 'a'), await subscribe(db, 'b')]
  source.before = () => deferred().promise
  await terminate()
  await until(() => source.attempts === 2)
  await a.stop()
  await b.stop()
  const refused = assert.rejects(db.listen('c', ignore), DatabaseEnded)
  await until(() => source.attempts === 3)
  await Promise.all([db.end(), refused])
  assert.deepEqual(
    errors.map(({ code }) => code),
    ['57P01'],
  )
})

test('listenSource carries the listening and nothing else, and a pool that is given stays open', async (t) => {
  const proxy = await startProxy(t, server.config)
  const pool = new pg.Pool(proxy.config)
  cleanup(t, () => pool.end())
  for (const listenSource of [proxy.url, proxy.config, pool]) {
    proxy.reset()
    const { db } = open(t, { send: 'custom' }, { listenSource })
    const a = await subscribe(db, 'a')
    await db.run(() => db.notify('a', 'x'))
    await a.until('x')
    assert.deepEqual([proxy.statements, pool.totalCount], [['LISTEN "a"'], 0])
    await db.end()
    await until(() => proxy.openLinks === 0)
  }
  assert.equal((await pool.query('SELECT 1')).rowCount, 1)
})

test('a source whose connections emit no events is refused, naming the option', async (t) => {
  await assert.rejects(open(t, { send: 'custom' }).db.listen('a', ignore), /Set the option listenSource/)
})

test("a function source's connection is destroyed, not lent on while it listens", async (t) => {
  const pool = new pg.Pool(server.config)
  cleanup(t, () => pool.end())
  await using db = createDatabase(async () => {
    const connection = await pool.connect()
    return { connection, release: connection.release }
  })
  await (await db.listen('a', ignore)).stop()
  assert.deepEqual((await pool.query('SELECT pg_listening_channels()')).rows, [])
})

test('end() lets a running handler finish, starts no other, and closes the connection', async (t) => {
  const { db, errors, links } = open(t)
  const gate = deferred()
  const steps: string[] = []
  const subscription = await db.listen('a', async (payload) => {
    steps.push(`began ${payload}`)
    await gate.promise
    await db.notify('a', 'too late')
    steps.push(`finished ${(await db.one('SELECT 1 AS n')).n}`)
  })
  await send('a', '1')
  await until(() => steps.length > 0)
  const ended = db.end()
  await assert.rejects(db.listen('a', ignore), DatabaseEnded)
  gate.resolve()
  await ended
  await subscription.stop()
  await until(async () => (await links()) === 0)
  assert.deepEqual([steps, errors], [['began 1', 'finished 1'], []])
})

test('after end() the process exits, from a live link, a silent one or one that is opening', async (t) => {
  const [silent, opening] = [await startProxy(t, server.config), await startProxy(t, server.config)]
  opening.newLinks = 'stall'
  silent.fault({ action: 'stall', sql: 'LISTEN "b"' })
  const script = `
    import { createDatabase } from 'pg-ambient'
    const dbs = process.argv.slice(1).map((url) => createDatabase(url, { acquireTimeoutMillis: 2 ** 30, onError() {} }))
    const pending = [dbs[2].listen('a', () => {}).catch((error) => error.name)]
    for (const db of dbs.slice(0, 2)) await db.listen('a', () => {})
    pending.push(dbs[1].listen('b', () => {}).catch(() => 'rejected'))
    await Promise.all(dbs.map((db) => db.end()))
    console.log(...(await Promise.all(pending)))`
  const args = [...TYPESCRIPT_FLAGS, '--input-type=module', '-e', script, server.url, silent.url, opening.url]
  const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 60_000 })
  assert.equal(stdout, 'DatabaseEnded rejected\n')
})
