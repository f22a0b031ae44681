import assert from 'node:assert/strict'
import { once } from 'node:events'
import { Readable, Writable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { finished, pipeline } from 'node:stream/promises'
import { beforeEach, test } from 'node:test'
import fc from 'fast-check'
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
import { freshDatabase, SEND_MODES } from '../support/database.js'
import { startProxy } from '../support/proxy.js'
import { deferred, until } from '../support/wait.js'
import { allBack, backend, backends, PROTOCOL, range, serve } from './support.js'

const server = await freshDatabase()
await server.admin(`CREATE TABLE items (n int UNIQUE DEFERRABLE INITIALLY DEFERRED,
  tenant text DEFAULT current_setting('app.tenant', true))`)
beforeEach(() => server.admin('TRUNCATE items'))

const INTO = 'COPY items (n) FROM STDIN'
const outOf = (count) => `COPY (SELECT generate_series(1, ${count})) TO STDOUT`
const ENDLESS = `COPY (SELECT generate_series(1, 2000000000), repeat('x', 1000)) TO STDOUT`
const lines = (count) => range(count).map((n) => `${n}\n`)
const stored = async () => (await server.admin('SELECT n FROM items ORDER BY n')).map(({ n }) => n)
const pidOf = async (db) => (await db.run(() => db.one('SELECT pg_backend_pid() AS pid'))).pid
const write = (stream, chunk) => new Promise((resolve) => stream.write(chunk, resolve))
const LOST = /terminat|ECONNRESET|EPIPE/i
const boom = new Error('boom')

/** A pool of one, so that a connection which is not freed stops the test. Nothing may reach `onError`. */
function open(t, config = {}, options = {}) {
  const errors: unknown[] = []
  const db = server.open(
    t,
    { ...PROTOCOL, max: 1, ...config },
    { onError: (error) => errors.push(error), ...options },
  )
  t.after(() => assert.deepEqual(errors, []))
  return db
}

async function assertUsable(db) {
  await allBack(server, db)
  assert.equal(await db.run(() => text(db.copyTo(outOf(1)))), '1\n')
}

/** Never waits for anything but promises. Bounded, so that a COPY that goes on fails the test. */
function* flood(first = '') {
  yield first
  const chunk = '\\N\n'.repeat(20_000)
  for (let count = 0; count < 20_000; count++) yield chunk
}

const SCOPES = {
  'in a session': (db, fn, options?) => db.run(fn, options),
  'with settings': (db, fn, options?) => db.run(fn, { ...options, settings: { 'app.tenant': 'tenant-a' } }),
  'in a transaction': (db, fn, options?) => db.run(db.transaction(fn), options),
  'in an atomic': (db, fn, options?) => db.run(db.transaction(db.atomic(fn)), options),
}

for (const [where, within] of Object.entries(SCOPES)) {
  test(`rows go in and come out ${where}, and are counted`, async (t) => {
    const db = open(t)
    await within(db, async () => {
      const input = db.copyFrom(INTO)
      await pipeline(lines(10_000), input)
      const output = db.copyTo('COPY (SELECT n FROM items ORDER BY n) TO STDOUT')
      assert.equal(await text(output), lines(10_000).join(''))
      assert.deepEqual([input.rowCount, output.rowCount], [10_000, 10_000])
    })
    assert.deepEqual(await stored(), range(10_000))
  })

  test(`no input and no output ${where} are no error`, async (t) => {
    const db = open(t)
    await within(db, async () => {
      for (const input of [db.copyFrom(INTO).end(), db.copyFrom(INTO).end('')]) {
        await finished(input)
        assert.equal(input.rowCount, 0)
      }
      assert.equal(await text(db.copyTo(outOf(0))), '')
    })
  })

  test(`copies and queries that are started together ${where} all finish`, async (t) => {
    const db = open(t)
    const results = await within(db, () =>
      Promise.all(
        range(5).flatMap((n) => [
          text(db.copyTo(outOf(n * 5000))),
          text(db.copyTo(outOf(n))),
          pipeline([`${n}\n`], db.copyFrom(INTO)),
          db.one(sql`SELECT ${n}::int AS n`),
        ]),
      ),
    )
    assert.deepEqual(
      results,
      range(5).flatMap((n) => [lines(n * 5000).join(''), lines(n).join(''), undefined, { n }]),
    )
    assert.deepEqual(await stored(), range(5))
  })

  const FAILURES = {
    'a bad last row': [(db) => pipeline(['1\n', 'two\n'], db.copyFrom(INTO)), { code: '22P02' }],
    'a bad row with much more behind it': [
      (db) => pipeline(flood('1\ntwo\n'), db.copyFrom(INTO)),
      { code: '22P02' },
    ],
    'a table that does not exist': [
      (db) => pipeline(['1\n'], db.copyFrom('COPY absent FROM STDIN')),
      { code: '42P01' },
    ],
    'a constraint that is checked at commit': [
      (db) => pipeline(['1\n1\n'], db.copyFrom(INTO)),
      { code: '23505' },
    ],
    'a source that breaks': [
      async (db) => {
        const input = db.copyFrom(INTO)
        await write(input, '1\n2')
        await pipeline(
          new Readable({
            read() {
              this.destroy(boom)
            },
          }),
          input,
        )
      },
      boom,
    ],
    'destroying copyFrom at once': [(db) => finished(db.copyFrom(INTO).end('1\n').destroy(boom)), boom],
    'a query that copyTo cannot run': [(db) => text(db.copyTo('COPY absent TO STDOUT')), { code: '42P01' }],
    'an error halfway through copyTo': [
      (db) => text(db.copyTo('COPY (SELECT 1 / (90000 - generate_series(1, 100000))) TO STDOUT')),
      { code: '22012' },
    ],
  }
  for (const [what, [act, expected]] of Object.entries<any>(FAILURES)) {
    test(`${what} ${where} fails the caller, stores nothing and frees the connection`, async (t) => {
      const db = open(t)
      const pid = await pidOf(db)
      await assert.rejects(
        within(db, () => act(db)),
        expected,
      )
      await assertUsable(db)
      assert.deepEqual(await stored(), [])
      if (expected !== boom) assert.equal(await pidOf(db), pid)
    })
  }

  /** Each leaves a COPY under way on the server, and gives its stream and the way to consume it. */
  const UNDER_WAY = {
    async 'copyFrom that waits for input'(db) {
      const stream = db.copyFrom(INTO)
      await write(stream, '1\n')
      return { stream, outcome: finished(stream) }
    },
    async 'copyFrom at full speed'(db) {
      const stream = db.copyFrom(INTO)
      await write(stream, '1\n')
      return { stream, outcome: pipeline(flood(), stream) }
    },
    async 'copyTo that nobody reads'(db) {
      const stream = db.copyTo(ENDLESS)
      const outcome = finished(stream)
      await backend(server, `wait_event = 'ClientWrite'`)
      return { stream, outcome }
    },
    async 'copyTo at full speed'(db) {
      const stream = db.copyTo(ENDLESS)
      await once(stream, 'data')
      return { stream, outcome: finished(stream) }
    },
    async 'copyTo that waits for its first row'(db) {
      const stream = db.copyTo('COPY (SELECT pg_sleep(600)) TO STDOUT')
      const outcome = finished(stream.resume())
      await backend(server, `wait_event = 'PgSleep'`)
      return { stream, outcome }
    },
  }
  for (const [what, begin] of Object.entries(UNDER_WAY)) {
    const disturb = async (db, act, expected, options?) => {
      const begun = deferred<any>()
      const running = within(
        db,
        async () => {
          const copy = await begin(db)
          begun.resolve(copy)
          await copy.outcome
        },
        options,
      )
      const { stream, outcome } = await begun.promise
      await Promise.all([assert.rejects(running, expected), assert.rejects(outcome, expected), act(stream)])
      await assertUsable(db)
      assert.deepEqual(await stored(), [])
    }

    test(`an abort ${where} stops ${what}`, async (t) => {
      const controller = new AbortController()
      await disturb(open(t), () => controller.abort(boom), boom, { signal: controller.signal })
    })

    test(`destroying the stream ${where} stops ${what}`, async (t) => {
      await disturb(open(t), (stream) => stream.destroy(boom), boom)
    })

    test(`a killed backend ${where} fails ${what}`, async (t) => {
      const db = open(t, {}, { onError() {} })
      const pid = await pidOf(db)
      const kill = async (stream) => {
        await server.admin('SELECT pg_terminate_backend($1)', [pid])
        stream.resume?.()
      }
      await disturb(db, kill, LOST)
    })
  }

  test(`a deadline ${where} stops a source that never blocks`, async (t) => {
    const db = open(t)
    let copying
    const copy = () => (copying = pipeline(flood(), db.copyFrom(INTO)))
    await assert.rejects(within(db, copy, { timeoutMillis: 200 }), DeadlineExceeded)
    await assert.rejects(copying, DeadlineExceeded)
    await assertUsable(db)
    assert.deepEqual(await stored(), [])
  })

  test(`destroying copyFrom ${where} frees a connection that waits for a lock`, async (t) => {
    const db = open(t)
    const holder = await server.connect(t)
    await holder.query('BEGIN; LOCK items')
    const copying = within(db, async () => {
      const input = db.copyFrom(INTO).end('1\n')
      await backend(server, `wait_event_type = 'Lock'`)
      await finished(input.destroy(boom))
    })
    await assert.rejects(copying, boom)
    await until(
      async () => db.stats().inUse === 0 && (await backends(server, `state = 'active'`)).length === 0,
    )
    await holder.query('COMMIT')
    await assertUsable(db)
    assert.deepEqual(await stored(), [])
  })

  test(`a cut link ${where} fails either stream`, async (t) => {
    const proxy = await startProxy(t, server.config)
    const db = open(t, proxy.config, { onError() {} })
    for (const when of ['before', 'after'] as const) {
      for (const copy of [() => pipeline(['1\n'], db.copyFrom(INTO)), () => text(db.copyTo(outOf(9)))]) {
        proxy.fault({ action: 'cut', when, sql: 'COPY' })
        await assert.rejects(within(db, copy), LOST)
      }
    }
    const halfway = [
      async () => {
        const input = db.copyFrom(INTO)
        await write(input, '1\n')
        proxy.cutAll()
        await pipeline(flood(), input)
      },
      async () => {
        // The proxy passes on whole messages, and PostgreSQL 15 holds the end of its last row back.
        const rows = `SELECT repeat('x', 99999) FROM generate_series(1, 2) UNION ALL SELECT pg_sleep(600)::text`
        await finished(db.copyTo(`COPY (${rows}) TO STDOUT`).once('data', () => proxy.cutAll()))
      },
    ]
    for (const copy of halfway) await assert.rejects(within(db, copy), LOST)
    await assertUsable(db)
    assert.deepEqual(await stored(), [])
  })
}

test('whenever a copy is disturbed, it settles, stores all or nothing, and leaves the pool usable', async (t) => {
  const db = open(t, {}, { onError() {} })
  const plan = fc.record({
    where: fc.constantFrom(...Object.keys(SCOPES)),
    kind: fc.constantFrom('in', 'in with a bad row', 'out', 'out with an error'),
    how: fc.constantFrom('destroy', 'abort'),
    turns: fc.nat(60),
  })
  const property = fc.asyncProperty(plan, async ({ where, kind, how, turns }) => {
    await server.admin('DELETE FROM items')
    const controller = new AbortController()
    let copying: Promise<unknown> | undefined
    let disturbing: Promise<unknown> | undefined
    const disturb = async (stream) => {
      for (let turn = 0; turn < turns; turn++) await new Promise(setImmediate)
      if (how === 'destroy') stream.destroy(boom)
      else controller.abort(boom)
    }
    const copy = () => {
      const last = kind === 'out' ? 0 : 900
      const stream: any = kind.startsWith('in')
        ? db.copyFrom(INTO)
        : db.copyTo(`COPY (SELECT 0 / (${last} - generate_series(1, 1000)), repeat('x', 99)) TO STDOUT`)
      disturbing = disturb(stream)
      if (kind.startsWith('in')) return (copying = pipeline(['1\n', kind === 'in' ? '2\n' : 'two\n'], stream))
      return (copying = text(stream).then((all) => assert.equal(all.length, 102_000)))
    }
    const error = await SCOPES[where](db, copy, { signal: controller.signal }).catch((reason) => reason)
    await Promise.all([disturbing, copying!.catch(() => {})])
    await assertUsable(db)
    const rows = await stored()
    if (error) assert.ok(error === boom || ['22P02', '22012'].includes(error.code), error)
    else assert.ok(kind === 'in' || kind === 'out')
    if (kind === 'in' && (!error || rows.length > 0)) assert.deepEqual(rows, [1, 2])
    else assert.deepEqual(rows, [])
  })
  await fc.assert(property, { seed: 1, numRuns: 120, endOnFailure: true })
})

test("both directions see the session's settings, which the next session does not", async (t) => {
  const db = open(t)
  const setting = `COPY (SELECT current_setting('app.tenant')) TO STDOUT`
  await SCOPES['with settings'](db, async () => {
    await pipeline(['1\n'], db.copyFrom(INTO))
    assert.deepEqual(await server.admin('TABLE items'), [{ n: 1, tenant: 'tenant-a' }])
    assert.equal(await text(db.copyTo(setting)), 'tenant-a\n')
  })
  assert.equal(await db.run(() => text(db.copyTo(setting))), '\n')
})

test('a copyTo whose statement fails to commit does not end', async (t) => {
  const db = open(t)
  const copy = () => text(db.copyTo('COPY (INSERT INTO items VALUES (1), (1) RETURNING n) TO STDOUT'))
  for (const within of Object.values(SCOPES)) await assert.rejects(within(db, copy), { code: '23505' })
  assert.deepEqual(await stored(), [])
})

test('rows that a transaction copied are undone with it', async (t) => {
  const db = open(t)
  const work = db.transaction(async () => {
    await pipeline(lines(3), db.copyFrom(INTO))
    throw boom
  })
  await assert.rejects(db.run(work), boom)
  assert.deepEqual(await stored(), [])
})

test('a failed copyFrom aborts its transaction even if it is caught, unless it ran in an atomic', async (t) => {
  const db = open(t)
  const badRow = () => pipeline(['2\n', 'three\n'], db.copyFrom(INTO))
  const destroyed = async () => {
    const input = db.copyFrom(INTO)
    await write(input, '2\n')
    await finished(input.destroy())
  }
  for (const fail of [badRow, destroyed]) {
    await assert.rejects(db.run(db.transaction(() => fail().catch(() => {}))), TransactionAborted)
    await db.run(
      db.transaction(async () => {
        await db.none('DELETE FROM items; INSERT INTO items VALUES (1)')
        await assert.rejects(db.runAtomic(fail))
        await pipeline(['4\n'], db.copyFrom(INTO))
      }),
    )
    assert.deepEqual(await stored(), [1, 4])
  }
})

test('in a transaction a copy keeps its place among the queries, and is waited for', async (t) => {
  const db = open(t)
  await db.run(
    db.transaction(async () => {
      db.copyFrom(INTO).end('1\n')
      assert.deepEqual(await db.any('SELECT n FROM items'), [{ n: 1 }])
      Readable.from(['2\n', '3\n']).pipe(db.copyFrom(INTO))
    }),
  )
  assert.deepEqual(await stored(), [1, 2, 3])
})

test('in a transaction a source that queries waits behind the copy, and times out', async (t) => {
  const db = open(t, {}, { acquireTimeoutMillis: 3000 })
  const source = () => Readable.from(db.cursor('SELECT 1 AS n')).map(({ n }) => `${n}\n`)
  await assert.rejects(db.run(db.transaction(() => pipeline(source(), db.copyFrom(INTO)))), AcquireTimeout)
})

test('leaving copyTo early lets the transaction go on and commit', async (t) => {
  const db = open(t)
  await db.run(
    db.transaction(async () => {
      for await (const chunk of db.copyTo(outOf(300_000))) if (chunk) break
      db.copyTo(outOf(3)).destroy()
      await db.none('INSERT INTO items VALUES (1)')
    }),
  )
  assert.deepEqual(await stored(), [1])
})

test('a stream that is destroyed while it waits for a connection sends nothing', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = open(t, proxy.config)
  await db.run(async () => {
    const { release } = await db.getConnection()
    db.copyFrom(INTO).end('1\n').destroy()
    db.copyTo(ENDLESS).destroy()
    release()
    await db.one('SELECT 1')
  })
  assert.deepEqual(proxy.statements, ['SELECT 1'])
})

test('a server that does not read holds the writer back', async (t) => {
  const db = open(t, { max: 2 })
  const holder = await server.connect(t)
  await server.admin('CREATE TABLE wide (n int UNIQUE, filler text)')
  await holder.query('BEGIN; INSERT INTO wide VALUES (0)')
  const ROWS = 1500
  let produced = 0
  function* rows() {
    while (produced < ROWS) yield `${produced++}\t${'x'.repeat(65_536)}\n`
  }
  const copying = db.run(() => pipeline(rows(), db.copyFrom('COPY wide FROM STDIN')))
  await backend(server, `wait_event_type = 'Lock'`)
  for (let before = -1; before !== produced; await pidOf(db)) before = produced
  assert.ok(produced < ROWS)
  await holder.query('ROLLBACK')
  await copying
  assert.deepEqual(await server.admin('SELECT count(*)::int FROM wide'), [{ count: ROWS }])
})

test('a slow reader holds the server back, and then gets every byte', async (t) => {
  const db = open(t)
  await db.run(async () => {
    const output = db.copyTo(`COPY (SELECT repeat('x', 999) FROM generate_series(1, 100000)) TO STDOUT`)
    await backend(server, `wait_event = 'ClientWrite'`)
    await until(() => output.readableLength > 0)
    assert.equal(output.rowCount, 0)
    let bytes = 0
    await pipeline(
      output,
      new Writable({ write: (chunk, _encoding, done) => setImmediate(done, void (bytes += chunk.length)) }),
    )
    assert.equal(bytes, 100_000_000)
  })
})

test('binary data goes from copyTo straight into copyFrom', async (t) => {
  const db = open(t, { max: 2 })
  await db.run(() =>
    pipeline(db.copyTo(`${outOf(50_000)} (FORMAT binary)`), db.copyFrom(`${INTO} (FORMAT binary)`)),
  )
  assert.deepEqual(await stored(), range(50_000))
})

test('an upload that is broken off stores nothing', async (t) => {
  const db = open(t)
  const outcome = deferred<any>()
  const request = await serve(
    t,
    (incoming) => void db.run(() => pipeline(incoming, db.copyFrom(INTO))).catch(outcome.resolve),
  )
  const upload = request('POST')
  upload.write('1\n2\n')
  await backend(server, `query = '${INTO}' AND state = 'active'`)
  upload.destroy()
  assert.equal((await outcome.promise).code, 'ECONNRESET')
  await assertUsable(db)
  assert.deepEqual(await stored(), [])
})

test('a download that is broken off stops on the server', async (t) => {
  const db = open(t)
  const outcome = deferred<any>()
  const request = await serve(
    t,
    (_incoming, response) => void db.run(() => pipeline(db.copyTo(ENDLESS), response)).catch(outcome.resolve),
  )
  const [response] = await once(request().end(), 'response')
  response.destroy()
  assert.ok((await outcome.promise) instanceof Error)
  await assertUsable(db)
})

test('listeners run in the scope that made the stream', async (t) => {
  const db = open(t)
  await db.run(() => db.one('SELECT 1'), { name: 'opener' })
  const heard = new Set()
  const [input, output] = await db.run(() => [db.copyFrom(INTO), db.copyTo(outOf(3))] as const, {
    name: 'maker',
  })
  await db.run(() => {
    const note = (event) => () => heard.add(`${event} ${db.session?.name}`)
    input.on('finish', note('finish')).end('1\n')
    output.on('data', note('data')).on('end', note('end'))
    return Promise.all([finished(input), finished(output)])
  })
  assert.deepEqual([...heard].sort(), ['data maker', 'end maker', 'finish maker'])
})

test('an error that nobody listens for goes to onError', async (t) => {
  const codes: string[] = []
  const db = open(t, {}, { onError: (error) => codes.push(error.code) })
  await db.run(() => {
    db.copyTo('COPY absent TO STDOUT').pipe(new Writable())
    Readable.from(['one\n']).pipe(db.copyFrom(INTO))
  })
  await until(() => codes.length === 2)
  assert.deepEqual(codes.sort(), ['22P02', '42P01'])
})

for (const where of ['in a session', 'in a transaction']) {
  test(`a stream that is forgotten ${where} is taken back`, async (t) => {
    const errors: unknown[] = []
    const db = open(t, {}, { leakTimeoutMillis: 200, onError: (error) => errors.push(error) })
    for (const begin of [() => db.copyFrom(INTO), () => db.copyTo(ENDLESS)]) {
      let failed
      await SCOPES[where](db, () => void (failed = assert.rejects(finished(begin()), ConnectionLeak))).catch(
        (error) => assert.ok(error instanceof ConnectionLeak),
      )
      await failed
      await allBack(server, db)
    }
    assert.deepEqual(
      errors.map((error) => error instanceof ConnectionLeak),
      [true, true],
    )
  })
}

test('end() fails the streams that are still open', async (t) => {
  const db = open(t, { max: 2 })
  const streams = await db.run(() => [db.copyFrom(INTO), db.copyTo(ENDLESS), db.copyTo(ENDLESS)])
  const failed = streams.map((stream) => assert.rejects(finished(stream), DatabaseEnded))
  await write(streams[0], '1\n')
  await Promise.all([db.end({ timeoutMillis: 10 }), ...failed])
  assert.deepEqual(await stored(), [])
})

test('without a session, or after its transaction, the stream fails', async (t) => {
  const db = open(t)
  await assert.rejects(pipeline(['1\n'], db.copyFrom(INTO)), NoSessionAvailable)
  await assert.rejects(text(db.copyTo(outOf(1))), NoSessionAvailable)
  const late = await db.run(
    db.transaction(() => db.session!.bind(() => pipeline(['1\n'], db.copyFrom(INTO)))),
  )
  await assert.rejects(late(), TransactionClosed)
  assert.equal(await text(open(t, {}, { requireSession: false }).copyTo(outOf(1))), '1\n')
})

for (const send of SEND_MODES.filter((mode) => mode !== 'batch' && mode !== 'prepare')) {
  test(`a ${send} source refuses both streams and stays usable`, async (t) => {
    const db = open(t, { send })
    for (const within of Object.values(SCOPES)) {
      for (const copy of [() => pipeline(['1\n'], db.copyFrom(INTO)), () => text(db.copyTo(outOf(1)))]) {
        await assert.rejects(within(db, copy), /JavaScript client|pipeline mode/)
      }
    }
    assert.deepEqual(await db.run(() => db.any('TABLE items')), [])
  })
}

test('only a single COPY in the right direction, without parameters, is taken', async (t) => {
  const db = open(t)
  const wrong = [
    'SELECT * FROM stdin',
    `${INTO}; ${INTO}`,
    outOf(1),
    `COPY items FROM 'stdin'`,
    'COPY (SELECT * FROM stdin) TO STDOUT',
    '',
  ]
  for (const statement of wrong) assert.throws(() => db.copyFrom(statement), /single COPY \.\.\. FROM STDIN/)
  assert.throws(() => db.copyTo(INTO), /single COPY \.\.\. TO STDOUT/)
  assert.throws(() => db.copyTo(sql`COPY (SELECT ${1}) TO STDOUT`), /no parameters in COPY/)
  const statement = sql`/* to */ copy ${sql.identifier('items')}(n) from\nstdin with (format csv, header);`
  await db.run(() => pipeline(['n\r\n1\r\n'], db.copyFrom(statement)))
  assert.deepEqual(await stored(), [1])
})
