import assert from 'node:assert/strict'
import { once } from 'node:events'
import http from 'node:http'
import { Readable } from 'node:stream'
import { describe, test } from 'node:test'
import { real } from '../../../src/real-timers.js'
import { SEND } from '../../support/database.js'
import { deferred, until } from '../../support/wait.js'
import { start } from '../client.js'
import type { Notes } from '../notes.js'
import { type Framework, needsNodeResponse } from '../adapter.js'

const needsPool = { skip: SEND === 'custom' && 'a bare function source has no queue and cannot cancel' }

/** `end` waits for every session, and aborts those that outlast its timeout. */
async function assertSessionEnds(db, session) {
  const { signal } = session
  await db.end({ timeoutMillis: 10_000 })
  assert.equal(signal.aborted, false)
}

/** What `session` promises on every framework. */
export function sessionSuite(framework: Framework, notes: Notes) {
  const { name, serve } = framework
  const { server, write, stored, idle, untilSleeping } = notes
  const onNode = needsNodeResponse(framework)

  describe(`session on ${name}`, () => {
    test('each request on a keep-alive socket gets a fresh session, named without its query', async (t) => {
      const db = server.open(t)
      const agent = new http.Agent({ keepAlive: true, maxSockets: 1 })
      t.after(() => agent.destroy())
      const app = await serve(t, {
        db,
        async handler(x) {
          await db.query('SELECT 1')
          x.send([db.session!.name, db.session!.stats.statements])
        },
      })
      const first = await app.request({ agent, path: '/one?token=secret' })
      const second = await app.request({ agent, path: '/two', method: 'GET' })
      assert.deepEqual(JSON.parse(first.text), ['POST /one', 1])
      assert.deepEqual(JSON.parse(second.text), ['GET /two', 1])
      assert.equal(second.reusedSocket, true)
    })

    const padding = 'x'.repeat(90_000)
    const bodies = {
      'application/json': (note) => JSON.stringify({ note, padding }),
      'multipart/form-data; boundary=b': (note) =>
        `--b\r\nContent-Disposition: form-data; name="note"\r\n\r\n${note}\r\n` +
        `--b\r\nContent-Disposition: form-data; name="f"; filename="f"\r\n\r\n${padding}\r\n--b--\r\n`,
    }
    for (const [type, bodyOf] of Object.entries(bodies)) {
      test(`concurrent requests keep their own sessions through the parser of ${type}`, async (t) => {
        const db = server.open(t)
        const app = await serve(t, {
          db,
          async handler(x) {
            await write(db, x.body.note)
            x.send(`${db.session!.name} ${x.body.note}`)
          },
        })
        const notes = ['a', 'b', 'c', 'd']
        const replies = await Promise.all(
          notes.map((n) =>
            app.request({ path: `/${n}`, headers: { 'content-type': type }, body: bodyOf(n) }),
          ),
        )
        assert.deepEqual(
          replies.map((reply) => reply.text),
          notes.map((n) => `POST /${n} ${n}`),
        )
        assert.deepEqual(await stored(), notes)
      })
    }

    test('a listener runs in the scope that added it', onNode, async (t) => {
      const db = server.open(t)
      const seen = {}
      const listening = deferred()
      const note = (event) => () => (seen[event] = [db.session?.name, db.session?.inTransaction])
      const app = await serve(t, {
        db,
        async handler(x) {
          x.req.on('end', note('end'))
          x.res.prependOnceListener('finish', note('finish'))
          await db.run(async () => void x.res.addListener('close', note('close')), { name: 'other' })
          await db.runTransaction(async () => {
            x.req.once('data', note('data'))
            listening.resolve()
            await once(x.req, 'end')
          })
          x.send('ok')
        },
      })
      const call = start(app.port, { method: 'GET', headers: { 'content-length': 4 } })
      call.request.flushHeaders()
      await listening.promise
      call.request.end('late')
      await call.reply
      await until(() => 'close' in seen)
      assert.deepEqual(seen, {
        data: ['GET /', true],
        end: ['GET /', false],
        finish: ['GET /', false],
        close: ['other', false],
      })
    })

    test('a write from a data listener rolls back with the transaction that added it', onNode, async (t) => {
      const db = server.open(t)
      const listening = deferred()
      const app = await serve(t, {
        db,
        handler: (x) =>
          db.runTransaction(async () => {
            await new Promise((resolve) => {
              x.req.on('data', (chunk) => resolve(write(db, String(chunk))))
              listening.resolve()
            })
            throw new Error('changed my mind')
          }),
      })
      const call = start(app.port, { method: 'GET', headers: { 'content-length': 4 } })
      call.request.flushHeaders()
      await listening.promise
      call.request.end('late')
      assert.equal((await call.reply).status, 500)
      assert.equal(app.errors[0].message, 'changed my mind')
      assert.deepEqual(await stored(), [])
    })

    test('options come from a function of the request', async (t) => {
      const db = server.open(t, { max: 4 })
      const app = await serve(t, {
        db,
        session: ({ headers }) => ({
          name: 'mine',
          maxConcurrency: 1,
          settings: { 'app.tenant': headers.t },
        }),
        async handler(x) {
          const ask = () => db.query(`SELECT current_setting('app.tenant') AS tenant`)
          const [{ rows }] = await Promise.all([ask(), ask(), ask()])
          x.send([db.session!.name, rows[0].tenant, db.session!.stats.peakConnections])
        },
      })
      const replies = await Promise.all(['tenant-a', 'tenant-b'].map((t) => app.request({ headers: { t } })))
      assert.deepEqual(
        replies.map((reply) => JSON.parse(reply.text)),
        [
          ['mine', 'tenant-a', 1],
          ['mine', 'tenant-b', 1],
        ],
      )
    })

    test('an options function that throws, or returns bad options or a promise, fails the request', async (t) => {
      const db = server.open(t)
      const cases = [
        [() => assert.fail('no tenant'), /no tenant/],
        [() => ({ maxConcurency: 1 }), /unknown option "maxConcurency"/],
        [async () => ({}), /not a promise/],
      ] as const
      for (const [session, expected] of cases) {
        const app = await serve(t, { db, session, handler: (x) => x.send('ran') })
        assert.equal((await app.request()).status, 500)
        assert.match(app.errors[0].message, expected)
      }
    })

    test('a bad option is refused when the middleware is made', async (t) => {
      const app = { db: server.open(t), handler() {} }
      await assert.rejects(serve(t, { ...app, session: { serverTiming: 1 } }), /TypeError.*"serverTiming"/)
      await assert.rejects(serve(t, { ...app, db: {} as never }), /TypeError.*must be a Database/)
    })

    test('a streamed body is produced in the session', async (t) => {
      const db = server.open(t)
      async function* rows() {
        for (const n of [1, 2, 3]) yield (await db.query('SELECT $1::text AS n', [n])).rows[0].n
      }
      const app = await serve(t, { db, handler: (x) => x.stream(Readable.from(rows())) })
      assert.equal((await app.request()).text, '123')
    })

    test('the session ends with the response, and later work still runs', onNode, async (t) => {
      const db = server.open(t)
      let later, session
      const app = await serve(t, {
        db,
        handler(x) {
          session = db.session
          later = once(x.res, 'close').then(() => write(db))
          x.send('ok')
        },
      })
      await app.request()
      await later
      assert.deepEqual(await stored(), ['note'])
      await assertSessionEnds(db, session)
    })

    test('a disconnect neither stops the handler nor ends its session', onNode, async (t) => {
      const db = server.open(t)
      const [entered, left, resume] = [deferred(), deferred(), deferred()]
      const app = await serve(t, {
        db,
        async handler(x) {
          entered.resolve()
          await once(x.res, 'close')
          left.resolve()
          await resume.promise
          await write(db)
          x.send('ok')
        },
      })
      const call = app.start()
      await entered.promise
      call.leave()
      await left.promise
      const ended = db.end({ timeoutMillis: 20_000 }).then(stored)
      await server.admin('SELECT 1')
      resume.resolve()
      assert.deepEqual(await ended, ['note'])
    })

    test('the session ends when the client leaves a streamed body', async (t) => {
      const db = server.open(t)
      let session
      const app = await serve(t, {
        db,
        session: { timeoutMillis: 600_000 },
        handler(x) {
          session = db.session
          const source = new Readable({ read() {} })
          source.push('first')
          x.stream(source)
        },
      })
      const call = app.start()
      await call.head
      call.leave()
      await assertSessionEnds(db, session)
    })

    test('the session of a handler that never answers a client that left ends in time', onNode, async (t) => {
      const db = server.open(t)
      const [entered, left] = [deferred(), deferred()]
      let session
      const app = await serve(t, {
        db,
        handler(x) {
          session = db.session
          x.raw().on('close', left.resolve)
          entered.resolve()
        },
      })
      const call = app.start()
      await entered.promise
      const { startTimer } = real
      t.mock.method(real, 'startTimer', (fn, millis) => startTimer(fn, millis === 60_000 ? 20 : millis))
      call.leave()
      await left.promise
      await assertSessionEnds(db, session)
    })

    for (const transaction of [undefined, {}]) {
      const where = transaction ? 'in a transaction' : 'on its own'
      test(
        `cancelOnDisconnect stops a statement ${where} on the server and frees its slot`,
        needsPool,
        async (t) => {
          const db = server.open(t, { max: 1 })
          const app = await serve(t, {
            db,
            session: { cancelOnDisconnect: true, signal: new AbortController().signal },
            transaction,
            handler: () => db.query('SELECT pg_sleep(30)'),
          })
          const call = app.start()
          await untilSleeping(1)
          call.leave()
          await untilSleeping(0)
          await idle(db)
          assert.equal((await until(() => app.errors[0])).name, 'AbortError')
        },
      )
    }

    test('cancelOnDisconnect leaves alone what follows a complete response', onNode, async (t) => {
      const db = server.open(t)
      let later
      const app = await serve(t, {
        db,
        session: { cancelOnDisconnect: true },
        handler(x) {
          later = once(x.res, 'close').then(() => write(db))
          x.send('ok')
        },
      })
      await app.request()
      await later
      assert.deepEqual(await stored(), ['note'])
    })

    test('a deadline reaches the client as 504', async (t) => {
      const db = server.open(t)
      const app = await serve(t, {
        db,
        session: { timeoutMillis: 50 },
        handler: () => db.query('SELECT pg_sleep(30)'),
      })
      assert.equal((await app.request()).status, 504)
      assert.deepEqual(
        app.errors.map((error) => error.name),
        ['DeadlineExceeded'],
      )
    })

    test('AcquireTimeout is a 503 that does not name other requests', async (t) => {
      const db = server.open(t, { max: 1 }, { acquireTimeoutMillis: 1500 })
      const app = await serve(t, { db, handler: () => db.query('SELECT 1') })
      const reply = await db.run(
        async () => {
          const { release } = await db.getConnection()
          return app.request().finally(release)
        },
        { name: 'GET /private' },
      )
      assert.equal(reply.status, 503)
      assert.match(app.errors[0].message, /GET \/private/)
      assert.match(reply.text, /Service Unavailable/)
      assert.doesNotMatch(reply.text, /private/)
    })

    test('Overloaded is a 503', needsPool, async (t) => {
      const db = server.open(t, { max: 1 }, { maxWaiting: 1 })
      const app = await serve(t, { db, handler: (x) => db.query('SELECT 1').then(() => x.send('ok')) })
      await db.run(async () => {
        const { release } = await db.getConnection()
        const waiting = app.request()
        await until(() => db.stats().waiting === 1)
        assert.equal((await app.request().finally(release)).status, 503)
        assert.equal((await waiting).status, 200)
      })
      assert.equal(app.errors[0].name, 'Overloaded')
    })

    test('after end() a request gets 503 and its handler does not run', async (t) => {
      const db = server.open(t)
      const app = await serve(t, { db, handler: (x) => x.send('ran') })
      await db.end()
      assert.equal((await app.request()).status, 503)
      assert.equal(app.errors[0].name, 'DatabaseEnded')
    })

    for (const transaction of [undefined, {}]) {
      test(`serverTiming adds to the header${transaction ? ' of a transactional route' : ''}`, async (t) => {
        const db = server.open(t)
        const app = await serve(t, {
          db,
          session: ({ url }) => ({ serverTiming: url === '/timed' }),
          transaction,
          async handler(x) {
            await db.query('SELECT pg_sleep(0.02)')
            await db.query('SELECT 1')
            x.header('Server-Timing', 'cache;dur=1')
            x.send('ok')
          },
        })
        const timing = String((await app.request({ path: '/timed' })).headers['server-timing'])
        const format =
          /^cache;dur=1, db;dur=([\d.]+), db-wait;dur=[\d.]+, db-statements;desc=2, db-connections;desc=1$/
        assert.match(timing, format)
        assert.ok(Number(format.exec(timing)![1]) >= 19)
        assert.equal((await app.request()).headers['server-timing'], 'cache;dur=1')
      })
    }
  })
}
