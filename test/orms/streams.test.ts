import assert from 'node:assert/strict'
import { once } from 'node:events'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { beforeEach, describe, test } from 'node:test'
import pg from 'pg'
import copy from 'pg-copy-streams'
import Cursor from 'pg-cursor'
import QueryStream from 'pg-query-stream'
import { freshDatabase } from '../support/database.js'
import { deferred, until } from '../support/wait.js'

const server = await freshDatabase()
await server.admin(
  "CREATE TABLE notes (id int PRIMARY KEY, tenant text DEFAULT current_setting('app.tenant', true))",
)
beforeEach(() => server.admin('DELETE FROM notes'))

const stop = new Error('stop')
const settings = { 'app.tenant': 'a' }
const COPY_IN = 'COPY notes (id) FROM STDIN'
/** In the select list, rows are made as they are read. */
const series = (count, column = 'n') => `SELECT ${column} AS n FROM (SELECT generate_series(1, ${count}) n) s`
const ENDLESS = series(2e9)
const stored = async () => (await server.admin('SELECT id FROM notes ORDER BY id')).map(({ id }) => id)
const others = 'pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()'
const running = async (part) =>
  (await server.admin(`SELECT FROM ${others} AND state = 'active' AND strpos(query, $1) > 0`, [part])).length
const kill = (part) =>
  server.admin(`SELECT pg_terminate_backend(pid) FROM ${others} AND strpos(query, $1) > 0`, [part])

const PLACES = {
  'in a session': { inTransaction: false, options: {} },
  'in a session with settings': { inTransaction: false, options: { settings } },
  'in a transaction': { inTransaction: true, options: {} },
  'in a transaction with settings': { inTransaction: true, options: { settings } },
}

/** Each gives the one column of a query's rows as text, and cleans up as its library's manual says. */
const READERS = {
  async *'pg-cursor'(client, text) {
    const cursor = client.query(new Cursor(text))
    try {
      for (let rows; (rows = await cursor.read(10)).length > 0;) yield* rows.map(({ n }) => String(n))
    } finally {
      await cursor.close()
    }
  },
  async *'pg-query-stream'(client, text) {
    for await (const { n } of client.query(new QueryStream(text, [], { batchSize: 10 }))) yield String(n)
  },
  async *'pg-copy-streams'(client, text) {
    for await (const chunk of client.query(copy.to(`COPY (${text}) TO STDOUT`))) {
      yield* String(chunk).split('\n').filter(Boolean)
    }
  },
}

async function all(iterable) {
  const items: unknown[] = []
  for await (const item of iterable) items.push(item)
  return items
}

for (const [place, { inTransaction, options }] of Object.entries(PLACES)) {
  /** A pool of one, so that the check after each use meets the connection that the stream had. */
  function setUp(t) {
    const reported: any[] = []
    const db = server.open(t, { max: 1 }, { onError: (error) => void reported.push(error) })
    const within = (fn, more?) => db.run(inTransaction ? db.transaction(fn) : fn, { ...options, ...more })
    const borrowing = (use) => async () => {
      const client = await db.pool.connect()
      try {
        return await use(client)
      } finally {
        client.release()
      }
    }
    const assertClean = async () => {
      const { rows } = await db.pool.query(`
        SELECT now() = statement_timestamp() AS fresh, coalesce(current_setting('app.tenant', true), '') AS tenant`)
      assert.deepEqual(rows, [{ fresh: true, tenant: '' }])
      assert.deepEqual(reported, [])
    }
    return { db, within, borrowing, assertClean, reported }
  }
  const tenant = 'settings' in options ? 'a' : 'none'
  const TENANT = "coalesce(nullif(current_setting('app.tenant', true), ''), 'none')"

  for (const [name, read] of Object.entries(READERS)) {
    describe(`reading with ${name} ${place}`, () => {
      test('gives every row, with the settings, and leaves the client usable', async (t) => {
        const { within, borrowing, assertClean } = setUp(t)
        await within(
          borrowing(async (client) => {
            await client.query('INSERT INTO notes VALUES (1)')
            assert.deepEqual(await all(read(client, series(25, TENANT))), Array(25).fill(tenant))
            assert.deepEqual(await all(read(client, series(0))), [])
            assert.deepEqual(await all(read(client, 'SELECT id AS n FROM notes')), ['1'])
          }),
        )
        await assertClean()
      })

      test("works in the library's own transaction", async (t) => {
        const { within, borrowing, assertClean } = setUp(t)
        await within(
          borrowing(async (client) => {
            await client.query('BEGIN; INSERT INTO notes VALUES (1)')
            assert.deepEqual(await all(read(client, 'SELECT id AS n FROM notes')), ['1'])
            await assert.rejects(all(read(client, series(50, '1 / (25 - n)'))), { code: '22012' })
            await client.query('ROLLBACK; INSERT INTO notes VALUES (2)')
          }),
        )
        assert.deepEqual(await stored(), [2])
        await assertClean()
      })

      test('gives the connection back after an early exit', async (t) => {
        const { db, within, borrowing, assertClean } = setUp(t)
        // Nothing stops a COPY and spares its transaction, so there the rest is read and dropped.
        const text = inTransaction && name === 'pg-copy-streams' ? series(200_000) : ENDLESS
        await within(async () => {
          await borrowing(async (client) => {
            for await (const n of read(client, text)) if (n === '15') break
          })()
          await db.query('INSERT INTO notes VALUES (1)')
        })
        assert.deepEqual(await stored(), [1])
        await assertClean()
      })

      for (const [what, text, code] of [
        ['a bad query', 'SELECT nothing AS n', '42703'],
        ['an error among the rows', series(50, '1 / (25 - n)'), '22012'],
      ]) {
        test(`reports ${what}, which a transaction does not survive`, async (t) => {
          const { within, borrowing, assertClean } = setUp(t)
          const work = within(borrowing((client) => assert.rejects(all(read(client, text)), { code })))
          await (inTransaction ? assert.rejects(work, { name: 'TransactionAborted' }) : work)
          await assertClean()
        })
      }

      test('fails when the session is aborted between rows', async (t) => {
        const { within, borrowing, assertClean } = setUp(t)
        const controller = new AbortController()
        let reading
        const use = async (client) => {
          for await (const n of read(client, ENDLESS)) if (n === '15') controller.abort(stop)
        }
        const work = within(() => (reading = borrowing(use)()), { signal: controller.signal })
        await Promise.all([assert.rejects(work, stop), assert.rejects(reading, stop)])
        await assertClean()
      })

      test('is cancelled when the session is aborted before its first row', async (t) => {
        const { within, borrowing, assertClean } = setUp(t)
        const controller = new AbortController()
        let reading
        const use = borrowing((client) => all(read(client, 'SELECT pg_sleep(60) AS n')))
        const work = within(() => (reading = use()), { signal: controller.signal })
        await until(() => running('pg_sleep'))
        controller.abort(stop)
        await Promise.all([assert.rejects(work, stop), assert.rejects(reading, stop)])
        await until(async () => !(await running('pg_sleep')))
        await assertClean()
      })

      const goesOn = name === 'pg-copy-streams'
      test(`${goesOn ? 'goes on' : 'fails'} when the client is released while it is open`, async (t) => {
        const { within, borrowing, assertClean } = setUp(t)
        let last
        const use = async (client) => {
          for await (const n of read(client, series(200_000))) if ((last = n) === '15') client.release()
        }
        await within(
          goesOn ? borrowing(use) : () => assert.rejects(borrowing(use)(), { name: 'ConnectionReleased' }),
        )
        assert.equal(last === '200000', goesOn)
        await assertClean()
      })

      test('fails when the backend is killed', async (t) => {
        const { within, borrowing, assertClean } = setUp(t)
        const use = async (client) => {
          for await (const n of read(client, ENDLESS)) if (n === '15') await kill('generate_series')
        }
        await assert.rejects(within(borrowing(use)))
        await assertClean()
      })

      test('fails on a client that was released before', async (t) => {
        const { within, borrowing, assertClean } = setUp(t)
        const client = await within(borrowing((client) => client))
        await assert.rejects(all(read(client, series(1))), { name: 'ConnectionReleased' })
        await assertClean()
      })
    })
  }

  describe(`writing with pg-copy-streams ${place}`, () => {
    const write = (client, source) => pipeline(source, client.query(copy.from(COPY_IN)))
    /** Sends one row, does `then` once the server is copying, and never ends. */
    const stalling = (then) => {
      const source = new Readable({ read() {} })
      source.push('1\n')
      void until(() => running('FROM STDIN')).then(() => then(source))
      return source
    }

    test('has stored the rows, with the settings, when it finishes', async (t) => {
      const { within, borrowing, assertClean } = setUp(t)
      await within(
        borrowing(async (client) => {
          await write(client, ['1\n', '2\n'])
          assert.deepEqual(await stored(), inTransaction ? [] : [1, 2])
        }),
      )
      const rows = await server.admin("SELECT coalesce(tenant, 'none') AS tenant FROM notes")
      assert.deepEqual(rows, [{ tenant }, { tenant }])
      await assertClean()
    })

    test('is taken back if it stalls after its release, and stores nothing', async (t) => {
      const { db, within, borrowing, reported } = setUp(t)
      const use = (client) =>
        write(
          client,
          stalling(() => client.release()),
        )
      await assert.rejects(within(borrowing(use)), { name: 'ConnectionLeak' })
      assert.equal((await db.pool.query('SELECT FROM notes')).rowCount, 0)
      assert.equal(reported.length, 1)
    })

    const mishaps = {
      'a bad row': [() => ['1\n', 'x\n'], { code: '22P02' }],
      'a source that fails': [() => stalling((source) => source.destroy(stop)), stop],
      'a source that fails at once': [() => new Readable({ read() {} }).destroy(stop), stop],
      'an abort': [(_client, controller) => stalling(() => controller.abort(stop)), stop],
      'a killed backend': [() => stalling(() => kill('FROM STDIN')), Error],
    } as Record<string, [any, any]>
    for (const [mishap, [source, expected]] of Object.entries(mishaps)) {
      test(`stores nothing after ${mishap}`, async (t) => {
        const { within, borrowing, assertClean } = setUp(t)
        const controller = new AbortController()
        let writing
        const use = borrowing((client) => write(client, source(client, controller)))
        const work = within(() => (writing = use()), { signal: controller.signal })
        await Promise.all([assert.rejects(work), assert.rejects(writing, expected)])
        await assertClean()
        assert.deepEqual(await stored(), [])
      })
    }
  })

  test(`callbacks and events of streams run in their own request ${place}`, async (t) => {
    const { db, within, borrowing } = setUp(t)
    const request = (name, id) => {
      const seen = new Set<string>()
      const note = (event) => seen.add(`${event}: ${db.session?.name} ${db.session?.inTransaction}`)
      const listen = (emitter, ...events) => {
        for (const event of events) emitter.on(event, () => note(event))
        return new Promise((resolve) => emitter.on(events.at(-1), resolve))
      }
      const call = (event, start) => new Promise((resolve) => start(() => resolve(note(event))))
      const use = async (client) => {
        const cursor = client.query(new Cursor(series(5)))
        void listen(cursor, 'row')
        await call('read', (done) => cursor.read(2, done))
        await call('read', (done) => cursor.read(2, done))
        await call('closed', (done) => cursor.close(done))
        await listen(client.query(new QueryStream(series(250))), 'data', 'end')
        await listen(client.query(copy.to(`COPY (${series(50_000)}) TO STDOUT`)), 'data', 'end')
        const sink = client.query(copy.from(COPY_IN))
        await call('written', (done) => sink.write(`${id}\n`, done))
        // More than the socket takes at once, so that the callback waits for it to drain.
        await call('written', (done) => sink.write(`${'0'.repeat(4_000_000)}${id + 10}\n`, done))
        await Promise.all([listen(sink, 'finish'), call('ended', (done) => sink.end(done))])
        await call('query', (done) => client.query(new pg.Query('SELECT 1', done)))
        await client.query('BEGIN')
        await listen(client.query(new QueryStream('SELECT nothing')).resume(), 'error')
        await client.query('ROLLBACK')
        const events = [
          'row',
          'read',
          'closed',
          'data',
          'end',
          'written',
          'finish',
          'ended',
          'query',
          'error',
        ]
        assert.deepEqual([...seen].sort(), events.map((event) => `${event}: ${name} ${inTransaction}`).sort())
      }
      return within(borrowing(use), { name })
    }
    await Promise.all(['first', 'second', 'third'].map(request))
  })

  if (place === 'in a session') continue

  test(`a cursor cannot carry transaction control ${place}`, async (t) => {
    const { within, borrowing, assertClean } = setUp(t)
    const use = (client) => all(READERS['pg-cursor'](client, 'COMMIT'))
    await assert.rejects(within(borrowing(use)), { name: 'TransactionControl' })
    await assertClean()
  })
}

describe('a cursor in a transaction', () => {
  test('keeps the turn until it is closed', async (t) => {
    const db = server.open(t)
    const work = db.transaction(async () => {
      const client = await db.pool.connect()
      const cursor = client.query(new Cursor(series(30)))
      await cursor.read(10)
      const order: string[] = []
      const other = db.query('SELECT 1').then(() => order.push('other'))
      order.push(`${(await cursor.read(10)).length} more`)
      await cursor.close()
      await other
      client.release()
      return order
    })
    assert.deepEqual(await db.run(work), ['10 more', 'other'])
  })

  test('does not hold up a rollback', async (t) => {
    const db = server.open(t)
    let cursor
    const work = db.transaction(async () => {
      cursor = (await db.pool.connect()).query(new Cursor(ENDLESS))
      await cursor.read(10)
      throw stop
    })
    await assert.rejects(db.run(work), stop)
    await assert.rejects(cursor.read(10), { name: 'TransactionClosed' })
  })

  test('is taken for a leak if it holds up the commit', async (t) => {
    const reported = deferred<any>()
    const db = server.open(t, {}, { leakTimeoutMillis: 20, onError: reported.resolve })
    const work = db.transaction(async () => {
      await db.query('INSERT INTO notes VALUES (1)')
      await (await db.pool.connect()).query(new Cursor(ENDLESS)).read(10)
    })
    await assert.rejects(db.run(work), { name: 'ConnectionLeak' })
    assert.equal((await reported.promise).name, 'ConnectionLeak')
    assert.deepEqual(await stored(), [])
  })
})

test('a stream given to pool.query takes a connection and gives it back', async (t) => {
  const db = server.open(t, { max: 1 })
  const count = async () => (await all(db.pool.query(new QueryStream(series(250))))).length
  assert.deepEqual(
    await Promise.all([count(), db.run(count), db.run(db.transaction(count))]),
    [250, 250, 250],
  )
})

test('a COPY whose commit fails never finishes', async (t) => {
  await server.admin('CREATE TABLE deferred (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)')
  const db = server.open(t)
  const work = async () => {
    const sink = db.pool.query(copy.from('COPY deferred FROM STDIN'))
    await once(sink.end('1\n1\n'), 'finish')
  }
  await assert.rejects(db.run(work, { settings }), { code: '23505' })
})
