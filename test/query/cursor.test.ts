import assert from 'node:assert/strict'
import { once } from 'node:events'
import { Readable, Writable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { test } from 'node:test'
import {
  AcquireTimeout,
  ConnectionLeak,
  DatabaseEnded,
  DeadlineExceeded,
  NoSessionAvailable,
  sql,
  TransactionAborted,
  TransactionClosed,
} from 'pg-ambient'
import { firstValueFrom, from, map, take, toArray } from 'rxjs'
import { freshDatabase, SEND_MODES } from '../support/database.js'
import { startProxy } from '../support/proxy.js'
import { deferred, until } from '../support/wait.js'
import { allBack, backend, collect, PROTOCOL, range, serve } from './support.js'

const server = await freshDatabase()
const series = (count) => sql`SELECT generate_series(1, ${count}::int) AS n`
const numbers = async (rows) => (await collect<any>(rows)).map(({ n }) => n)
const iterate = (rows) => rows[Symbol.asyncIterator]()
const ENDLESS = series(2_000_000_000)
const SMALL = { batchSize: 2 }
const boom = new Error('boom')

const SCOPES = {
  'in a session': (db, fn) => db.run(fn),
  'in a session with settings': (db, fn) => db.run(fn, { settings: { 'app.tenant': 'tenant-a' } }),
  'in a transaction': (db, fn) => db.run(db.transaction(fn)),
  'in an atomic': (db, fn) => db.run(db.transaction(db.atomic(fn))),
}

const WAYS_OUT = {
  async break(rows) {
    for await (const { n } of rows) if (n === 3) break
  },
  throw: (rows) =>
    assert.rejects(async () => {
      for await (const { n } of rows) if (n === 3) throw boom
    }, boom),
  async 'return() while a batch is on its way'(rows) {
    const iterator = iterate(rows)
    await Promise.all([iterator.next(), iterator.return()])
    assert.equal((await iterator.next()).done, true)
  },
  'return() before the first row': (rows) => iterate(rows).return(),
  async 'destroying its stream'(rows) {
    const stream = Readable.from(rows)
    await once(stream, 'readable')
    await once(stream.destroy(), 'close')
  },
  async 'a failing pipeline'(rows) {
    const stream = Readable.from(rows)
    const closed = new Promise((resolve) => stream.on('close', resolve))
    const sink = new Writable({ objectMode: true, write: (_row, _encoding, done) => done(boom) })
    await assert.rejects(pipeline(stream, sink), boom)
    await closed
  },
  async "RxJS's take"(rows) {
    const taken = await firstValueFrom(
      from<any>(rows).pipe(
        map(({ n }) => n),
        take(3),
        toArray(),
      ),
    )
    assert.deepEqual(taken, [1, 2, 3])
  },
}

for (const [where, within] of Object.entries(SCOPES)) {
  test(`gives every row in order ${where}, wherever the last batch ends`, async (t) => {
    const db = server.open(t)
    await within(db, async () => {
      for (const count of [0, 1, 2, 3, 4, 5]) {
        assert.deepEqual(await numbers(db.cursor(series(count), SMALL)), range(count))
      }
      assert.deepEqual(await numbers(db.cursor(series(2500))), range(2500))
    })
    assert.equal(db.stats().inUse, 0)
  })

  for (const [how, leave] of Object.entries(WAYS_OUT)) {
    test(`${how} ${where} closes the cursor and frees the same connection`, async (t) => {
      const db = server.open(t, { max: 1 })
      await within(db, async () => {
        const before = await db.one('SELECT pg_backend_pid()')
        await leave(db.cursor(ENDLESS, SMALL))
        await until(async () => (await db.any(`SELECT FROM pg_cursors WHERE name <> ''`)).length === 0)
        assert.deepEqual(await db.one('SELECT pg_backend_pid()'), before)
      })
      await allBack(server, db)
    })
  }

  test(`the loop's body can query ${where}`, async (t) => {
    const db = server.open(t, { max: 2 })
    const doubled: number[] = []
    await within(db, async () => {
      for await (const { n } of db.cursor(series(5), SMALL))
        doubled.push((await db.one(sql`SELECT 2 * ${n}::int AS n`)).n)
    })
    assert.deepEqual(doubled, [2, 4, 6, 8, 10])
  })

  test(`an error in a later batch ${where} follows the rows before it`, async (t) => {
    const db = server.open(t)
    const seen: number[] = []
    const reading = within(db, async () => {
      for await (const { n } of db.cursor('SELECT 6 / (3 - generate_series(1, 9)) AS n', SMALL)) seen.push(n)
    })
    await assert.rejects(reading, { code: '22012' })
    assert.deepEqual(seen, [3, 6])
    await allBack(server, db)
  })

  test(`a killed backend ${where} fails the loop`, async (t) => {
    const db = server.open(t, { max: 1 }, { onError() {} })
    const reading = within(db, async () => {
      for await (const { n, pid } of db.cursor(sql`${ENDLESS}, pg_backend_pid() AS pid`, SMALL)) {
        if (n === 2) await server.admin('SELECT pg_terminate_backend($1, 20000)', [pid])
      }
    })
    await assert.rejects(reading, /terminat|connection|ECONNRESET|EPIPE/i)
    assert.deepEqual(await db.run(() => numbers(db.cursor(series(1)))), [1])
  })

  test(`an abort ${where} cancels the running fetch`, async (t) => {
    const db = server.open(t, PROTOCOL)
    const controller = new AbortController()
    let reading
    const abortable = { ...db, run: (fn, options) => db.run(fn, { ...options, signal: controller.signal }) }
    const running = within(abortable, () => (reading = collect(db.cursor('SELECT pg_sleep(600)'))))
    await backend(server, `wait_event = 'PgSleep'`)
    controller.abort(boom)
    await Promise.all([assert.rejects(running, boom), assert.rejects(reading, boom)])
    await allBack(server, db)
  })
}

for (const send of SEND_MODES) {
  test(`works on a ${send} source, with its values as they were at the call`, async (t) => {
    const db = server.open(t, { send })
    for (const within of Object.values(SCOPES)) {
      await within(db, async () => {
        const list = [1, 2, 3]
        const rows = db.cursor(sql`SELECT unnest(${list}::int[]) AS n;`, SMALL)
        list.push(4)
        assert.deepEqual(await numbers(rows), [1, 2, 3])
      })
    }
  })

  test(`a large batch on a ${send} source is whole, in whichever part the rows end`, async (t) => {
    const db = server.open(t, { send })
    for (const within of Object.values(SCOPES)) {
      for (const count of [0, 249, 250, 251, 1000, 1250, 3001]) {
        const rows = await within(db, () => collect(db.cursor({ ...series(count), rowMode: 'array' })))
        assert.deepEqual(
          rows,
          range(count).map((n) => [n]),
        )
      }
    }
  })
}

test('sends nothing until it is read, and reads ahead only outside a transaction, from its second batch', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = server.open(t, proxy.config)
  const fetchesFor = async (rows) => {
    proxy.reset()
    const iterator = iterate(db.cursor(ENDLESS, SMALL))
    await db.one('SELECT 1')
    assert.equal(proxy.statements.at(-1), 'SELECT 1')
    assert.ok(!proxy.statements.some((statement) => statement.startsWith('DECLARE')))
    for (let row = 0; row < rows; row++) await iterator.next()
    await iterator.return()
    return proxy.statements.filter((statement) => statement.startsWith('FETCH 2 ')).length
  }
  const counts = async () => [
    await fetchesFor(0),
    await fetchesFor(2),
    await fetchesFor(3),
    await fetchesFor(5),
  ]
  assert.deepEqual(await db.run(counts), [0, 1, 3, 4])
  assert.deepEqual(await db.run(db.transaction(counts)), [0, 1, 2, 3])
})

test('leaving early outside a transaction rejects if what the query wrote was not committed', async (t) => {
  const db = server.open(t)
  await server.admin(`CREATE TABLE claims (n int UNIQUE DEFERRABLE INITIALLY DEFERRED);
    CREATE FUNCTION claim(int) RETURNS int LANGUAGE sql AS 'INSERT INTO claims VALUES ($1) RETURNING n'`)
  const takeFour = (claimed) =>
    db.run(async () => {
      let seen = 0
      const rows = db.cursor(`SELECT claim(${claimed}) FROM generate_series(1, 9) n`, SMALL)
      for await (const _row of rows) if (++seen === 4) break
    })
  await assert.rejects(takeFour('60 / (5 - n)'), { code: '22012' })
  await assert.rejects(takeFour('1'), { code: '23505' })
  assert.deepEqual(await server.admin('SELECT * FROM claims'), [])
})

test('each loop runs the query anew, and overlapping calls of next() get the rows in order', async (t) => {
  const db = server.open(t)
  await db.run(async () => {
    const rows = db.cursor(series(5), SMALL)
    assert.deepEqual(await numbers(rows), range(5))
    const iterator = iterate(rows)
    const results = await Promise.all(range(7).map(() => iterator.next()))
    assert.deepEqual(
      results.map(({ value }) => value?.n),
      [...range(5), undefined, undefined],
    )
  })
})

test('in a transaction on a pool of one, cursors nest and the body writes, in atomics too', async (t) => {
  const db = server.open(t, { max: 1 })
  await server.admin('CREATE TABLE pairs (a int, b int, CHECK (a <> b))')
  await db.run(
    db.transaction(async () => {
      for await (const { n: a } of db.cursor(series(3), { batchSize: 1 })) {
        for await (const { n: b } of db.cursor(series(3), SMALL)) {
          await db.runAtomic(() => db.none(sql`INSERT INTO pairs ${sql.insert({ a, b })}`)).catch(() => {})
        }
      }
    }),
  )
  const stored = await server.admin(`SELECT a * 10 + b AS n FROM pairs ORDER BY 1`)
  assert.deepEqual(
    stored.map(({ n }) => n),
    [12, 13, 21, 23, 31, 32],
  )
})

test("a transaction's cursor can be read inside one of its atomics", async (t) => {
  const db = server.open(t, { max: 1 })
  await db.run(
    db.transaction(async () => {
      const rows = db.cursor(series(5), SMALL)
      assert.deepEqual(await db.runAtomic(() => numbers(rows)), range(5))
    }),
  )
})

test("the body's own error reaches the caller, although the cursor can no longer be closed", async (t) => {
  const db = server.open(t)
  const work = db.transaction(async () => {
    for await (const { n } of db.cursor(ENDLESS, SMALL)) await db.one(sql`SELECT ${n}::int / 0`)
  })
  await assert.rejects(db.run(work), { code: '22012' })
})

test("a cursor's error that is caught still aborts its transaction", async (t) => {
  const db = server.open(t)
  const work = db.transaction(() => collect(db.cursor('SELECT absent')).catch(() => {}))
  await assert.rejects(
    db.run(work),
    (error: any) => error instanceof TransactionAborted && error.cause.code === '42703',
  )
})

test("outside a transaction the body's writes stand on their own", async (t) => {
  const db = server.open(t)
  await server.admin('CREATE TABLE visited (n int)')
  const visiting = db.run(async () => {
    for await (const { n } of db.cursor(ENDLESS, SMALL)) {
      await db.none(sql`INSERT INTO visited VALUES (${n})`)
      throw boom
    }
  })
  await assert.rejects(visiting, boom)
  assert.deepEqual(await server.admin('TABLE visited'), [{ n: 1 }])
})

test('it counts against the cap, so with a cap of one a body that queries times out', async (t) => {
  const db = server.open(t, {}, { maxConcurrency: 1, acquireTimeoutMillis: 3000 })
  const reading = db.run(async () => {
    for await (const { n } of db.cursor(ENDLESS, SMALL)) await db.one(series(n))
  })
  await assert.rejects(
    reading,
    (error: Error) => error instanceof AcquireTimeout && /own cap of 1/.test(error.message),
  )
})

test('it belongs to the session that made it, whoever reads it', async (t) => {
  const db = server.open(t)
  const tenant = (name) => ({ settings: { 'app.tenant': name } })
  const rows = await db.run(
    () => db.cursor(`SELECT current_setting('app.tenant') n FROM generate_series(1, 3)`, SMALL),
    tenant('tenant-a'),
  )
  const expected = ['tenant-a', 'tenant-a', 'tenant-a']
  assert.deepEqual(
    await db.run(
      db.transaction(() => numbers(rows)),
      tenant('tenant-b'),
    ),
    expected,
  )
  assert.deepEqual(await numbers(rows), expected)
})

test('it sees the transaction that made it, and no other', async (t) => {
  const db = server.open(t)
  await server.admin('CREATE TABLE drafts (n int)')
  await db.run(async () => {
    const madeOutside = db.cursor('TABLE drafts')
    await db.runTransaction(async () => {
      await db.none('INSERT INTO drafts VALUES (1)')
      const madeInside = db.cursor('TABLE drafts')
      assert.deepEqual(await numbers(madeOutside), [])
      assert.deepEqual(await db.run(() => numbers(madeInside)), [1])
    })
  })
})

test('once its transaction has ended it fails, whether or not it was begun', async (t) => {
  const db = server.open(t)
  const [unread, begun] = await db.run(
    db.transaction(async () => {
      const iterator = iterate(db.cursor(ENDLESS, { batchSize: 1 }))
      await iterator.next()
      return [db.cursor(ENDLESS), iterator]
    }),
  )
  assert.equal(db.stats().inUse, 0)
  await assert.rejects(collect(unread), TransactionClosed)
  await assert.rejects(begun.next(), TransactionClosed)
})

test('without a session it fails, unless none is required', async (t) => {
  const db = server.open(t)
  const rows = db.cursor(series(3))
  await assert.rejects(
    db.run(() => collect(rows)),
    NoSessionAvailable,
  )
  const lax = server.open(t, {}, { requireSession: false })
  assert.deepEqual(await numbers(lax.cursor(series(3), SMALL)), range(3))
})

for (const requireSession of [true, false]) {
  test(`one that is dropped half read ${requireSession ? 'in' : 'outside'} a session is taken back`, async (t) => {
    const reported = deferred<Error>()
    const db = server.open(t, PROTOCOL, { requireSession, leakTimeoutMillis: 200, onError: reported.resolve })
    const begin = async () => void (await iterate(db.cursor(ENDLESS, SMALL)).next())
    await (requireSession ? db.run(begin) : begin())
    const error = await reported.promise
    assert.ok(error instanceof ConnectionLeak)
    assert.match(error.message, /cursor\.test\.ts/)
    await allBack(server, db)
  })
}

test('a deadline frees the connection of a loop that is stuck in its body', async (t) => {
  const db = server.open(t)
  const gate = deferred()
  let reading
  const read = async () => {
    for await (const { n } of db.cursor(ENDLESS, SMALL)) if (n === 2) await gate.promise
  }
  await assert.rejects(
    db.run(() => (reading = read()), { timeoutMillis: 300 }),
    DeadlineExceeded,
  )
  const failed = assert.rejects(reading, DeadlineExceeded)
  await allBack(server, db)
  gate.resolve()
  await failed
})

test('end() does not wait for ever on an open cursor', async (t) => {
  const db = server.open(t)
  const iterator = await db.run(() => iterate(db.cursor(ENDLESS, { batchSize: 1 })))
  await iterator.next()
  await db.end({ timeoutMillis: 10 })
  await assert.rejects(iterator.next(), DatabaseEnded)
})

test('RxJS gets every row, or the error', async (t) => {
  const db = server.open(t)
  const all = (query) =>
    firstValueFrom(
      from(db.cursor(query, SMALL)).pipe(
        map(({ n }) => n),
        toArray(),
      ),
    )
  await db.run(async () => {
    assert.deepEqual(await all(series(5)), range(5))
    await assert.rejects(all('SELECT absent'), { code: '42703' })
  })
})

async function download(t, db, query) {
  const outcome = deferred<any>()
  const request = await serve(t, (_request, response) => {
    const lines = () => Readable.from(db.cursor(query, { batchSize: 100 })).map(({ n }) => `${n}\n`)
    db.run(() => pipeline(lines(), response)).then(outcome.resolve, outcome.resolve)
  })
  const [response] = await once(request().end(), 'response')
  return { response, outcome: outcome.promise }
}

test('streams into an HTTP response', async (t) => {
  const db = server.open(t)
  const { response, outcome } = await download(t, db, series(5000))
  assert.equal(await text(response), `${range(5000).join('\n')}\n`)
  assert.equal(await outcome, undefined)
})

test('a client that leaves the download frees the connection', async (t) => {
  const db = server.open(t)
  const { response, outcome } = await download(t, db, ENDLESS)
  response.destroy()
  assert.ok((await outcome) instanceof Error)
  await allBack(server, db)
})

test('an error halfway breaks the download rather than ending it', async (t) => {
  const db = server.open(t)
  const { response, outcome } = await download(t, db, 'SELECT 1 / (1000 - generate_series(1, 2000)) AS n')
  await assert.rejects(text(response), { code: 'ECONNRESET' })
  assert.equal((await outcome).code, '22012')
})

test('takes VALUES, comments, a row mode and any batch size', async (t) => {
  const db = server.open(t)
  await db.run(async () => {
    const query = { text: '; -- first\nVALUES (1, 2); -- last', rowMode: 'array' }
    assert.deepEqual(await collect(db.cursor(query, { batchSize: Number.MAX_SAFE_INTEGER })), [[1, 2]])
  })
})

test('what DECLARE cannot run fails and changes nothing', async (t) => {
  const db = server.open(t)
  await server.admin('CREATE TABLE untouched (n int)')
  const insert = 'INSERT INTO untouched VALUES (1) RETURNING n'
  await db.run(async () => {
    for (const query of [insert, 'SHOW ALL', 'EXPLAIN SELECT 1', 'COMMIT']) {
      await assert.rejects(collect(db.cursor(query)), { code: '42601' })
    }
    await assert.rejects(collect(db.cursor(`WITH w AS (${insert}) TABLE w`)), { code: '0A000' })
  })
  assert.deepEqual(await server.admin('TABLE untouched'), [])
})

test('bad arguments are refused at the call', (t) => {
  const db = server.open(t)
  const refused = (message, ...args) =>
    assert.throws(() => (db as any).cursor(...args), { name: 'TypeError', message })
  for (const batchSize of [0, 1.5, '10']) refused(/"batchSize"/, 'SELECT 1', { batchSize })
  refused(/unknown option "size"/, 'SELECT 1', { size: 1 })
  refused(/options must be an object/, 'SELECT $1', [1])
  refused(/single statement/, 'SELECT 1; SELECT 2')
  refused(/single statement/, '-- nothing')
})
