import assert from 'node:assert/strict'
import { once } from 'node:events'
import http from 'node:http'
import net from 'node:net'
import { Readable } from 'node:stream'
import { describe, test } from 'node:test'
import { setImmediate } from 'node:timers/promises'
import compression from 'compression'
import expressSession from 'express-session'
import { deferred, until } from '../../support/wait.js'
import type { Notes } from '../notes.js'
import { type Exchange, type Framework, needsNodeResponse } from '../adapter.js'

const transaction = {}
const LONG = 'a long body '.repeat(20_000)

interface Answer {
  give(x: Exchange): unknown
  status: number
  text?: string
  method?: string
}

/** Answers that a failed COMMIT can still replace with an error. */
const WHOLE: Record<string, Answer> = {
  JSON: { give: (x) => (x.status(201), x.send({ id: 1 })), status: 201, text: '{"id":1}' },
  'a long text': { give: (x) => x.send(LONG), status: 200, text: LONG },
  'a redirect': { give: (x) => x.redirect('/next'), status: 302 },
  'a 204': { give: (x) => (x.status(204), x.send()), status: 204, text: '' },
  'an answer to HEAD': { give: (x) => x.send('body'), status: 200, text: '', method: 'HEAD' },
  'a stream in answer to HEAD': {
    give: (x) => x.stream(Readable.from(['a', 'b'])),
    status: 200,
    text: '',
    method: 'HEAD',
  },
  'a stream of one chunk with a Content-Length': {
    give: (x) => (x.header('Content-Length', '4'), x.stream(Readable.from(['éé']))),
    status: 200,
    text: 'éé',
  },
  'writeHead and end': {
    give: (x) => x.raw().writeHead(201, 'Made', ['X-A', '1', 'X-A', '2']).end('6f6b', 'hex'),
    status: 201,
    text: 'ok',
  },
  'writes and an end in one turn': {
    give(x) {
      const res = x.raw()
      res.flushHeaders()
      for (const chunk of [LONG, LONG, 'end']) res.write(chunk)
      res.end()
    },
    status: 200,
    text: `${LONG}${LONG}end`,
  },
  'a write whose callback ends the response': {
    give(x) {
      const buffer = Buffer.from('ok')
      const res = x.raw().setHeader('Content-Length', 2)
      res.write(buffer, () => (buffer.fill(0), res.end()))
    },
    status: 200,
    text: 'ok',
  },
}
for (const [kind, status, headers, method] of [
  ['a 204', 204, {}, 'POST'],
  ['an empty body', 200, { 'Content-Length': 0 }, 'POST'],
  ['a redirect', 303, { Location: '/next' }, 'POST'],
  ['an answer to HEAD', 200, {}, 'HEAD'],
] as const) {
  WHOLE[`flushed headers of ${kind}`] = {
    async give(x) {
      x.raw().writeHead(status, headers).flushHeaders()
      await setImmediate()
      x.res.end()
    },
    status,
    method,
  }
}

/** What `transactional` promises on every framework. */
export function transactionalSuite(framework: Framework, notes: Notes) {
  const { name, serve } = framework
  const { server, write, doomCommit, stored, idle } = notes
  const onNode = needsNodeResponse(framework)

  describe(`transactional on ${name}`, () => {
    for (const [kind, { give, status, text, method = 'POST' }] of Object.entries(WHOLE)) {
      test(
        `${kind} arrives after COMMIT, or gives way to a bare 500`,
        /raw\(/.test(String(give)) ? onNode : {},
        async (t) => {
          const db = server.open(t, { max: 1 })
          const agent = new http.Agent({ keepAlive: true, maxSockets: 1 })
          t.after(() => agent.destroy())
          const app = await serve(t, {
            db,
            transaction,
            before: [(_req, res, next) => (res.setHeader('X-Request-Id', '7'), next())],
            async handler(x) {
              await (x.req.url === '/doomed' ? doomCommit(db) : write(db))
              for (const header of ['Set-Cookie', 'ETag', 'Location', 'Cache-Control'])
                x.header(header, 'success')
              await give(x)
            },
            onError: (_error, x) => x.send('sorry'),
          })

          const failed = await app.request({ agent, method, path: '/doomed' })
          assert.deepEqual(
            [failed.status, failed.message, failed.complete],
            [500, 'Internal Server Error', true],
          )
          assert.doesNotMatch(JSON.stringify(failed.headers), /success|x-a|\/next/)
          assert.deepEqual(await stored(), [])
          // Koa's last-resort handler, which answers for a streamed body, drops every header.
          if (!name.startsWith('Koa')) assert.equal(failed.headers['x-request-id'], '7')

          const reply = await app.request({ agent, method })
          assert.deepEqual(await stored(), ['note'])
          assert.deepEqual([reply.status, reply.complete], [status, true])
          if (text !== undefined) assert.equal(reply.text, text)
        },
      )
    }

    test('nothing reaches the client while COMMIT waits', onNode, async (t) => {
      const db = server.open(t)
      const rival = await server.connect(t)
      await rival.query(`BEGIN; INSERT INTO notes VALUES ('note')`)
      let socket
      const app = await serve(t, {
        db,
        transaction,
        async handler(x) {
          socket = x.req.socket
          await write(db)
          x.send('ok')
        },
      })
      const reply = app.request()
      const blocked = `SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`
      await until(async () => (await server.admin(blocked)).length)
      assert.equal(socket.bytesWritten, 0)
      await rival.query('ROLLBACK')
      assert.equal((await reply).text, 'ok')
    })

    test("the default error handling answers a failed COMMIT, and is given PostgreSQL's error", async (t) => {
      const db = server.open(t)
      const app = await serve(t, {
        db,
        transaction,
        handler: (x) => doomCommit(db).then(() => (x.status(201), x.send({ made: true }))),
      })
      const reply = await app.request()
      assert.deepEqual([reply.status, reply.complete], [500, true])
      assert.doesNotMatch(reply.text, /made/)
      assert.deepEqual(
        app.errors.map((error) => error.code),
        ['23505'],
      )
    })

    for (const length of [undefined, '11']) {
      for (const doomed of [false, true]) {
        const outcome = doomed ? 'breaks off when COMMIT fails' : 'commits after its last row'
        test(`a stream ${length ? 'with' : 'without'} a Content-Length flows, and ${outcome}`, async (t) => {
          const db = server.open(t, { max: 1 })
          const resume = deferred()
          async function* rows() {
            await write(db, 'first')
            yield 'first '
            await resume.promise
            await write(db, doomed ? 'first' : 'last')
            yield 'last.'
          }
          const app = await serve(t, {
            db,
            transaction,
            handler(x) {
              if (length) x.header('Content-Length', length)
              x.stream(Readable.from(rows()))
            },
            onError: (_error, x) => x.res.end(),
          })
          const call = app.start()
          await until(() => call.received() === 'first ')
          assert.deepEqual(await stored(), [])
          resume.resolve()
          const reply = await call.reply
          assert.equal(reply.complete, !doomed)
          assert.deepEqual(await stored(), doomed ? [] : ['first', 'last'])
          if (!doomed) assert.equal(reply.text, 'first last.')
        })
      }
    }

    test('a long stream keeps its back-pressure and its transaction', async (t) => {
      const db = server.open(t, { max: 1 })
      const ids = new Set()
      async function* rows() {
        for (let i = 0; i < 40; i++) {
          ids.add((await db.query('SELECT txid_current() AS id')).rows[0].id)
          yield LONG
        }
      }
      const app = await serve(t, {
        db,
        transaction,
        handler: (x) => x.stream(Readable.from(rows(), { objectMode: false })),
      })
      assert.equal((await app.request()).text.length, 40 * LONG.length)
      assert.equal(ids.size, 1)
    })

    test('a stream that fails halfway rolls back', async (t) => {
      const db = server.open(t)
      async function* rows() {
        yield 'first'
        await write(db)
        throw new Error('broken')
      }
      const app = await serve(t, { db, transaction, handler: (x) => x.stream(Readable.from(rows())) })
      assert.equal((await app.request()).complete, false)
      await idle(db)
      assert.deepEqual(await stored(), [])
    })

    test('an HTTP/1.0 client, whose body ends with the connection, gets a reset', onNode, async (t) => {
      const db = server.open(t)
      const received = deferred()
      const app = await serve(t, {
        db,
        transaction,
        async handler(x) {
          await doomCommit(db)
          x.raw().write('first')
          await received.promise
          x.res.end()
        },
      })
      const socket = net.connect(app.port, '127.0.0.1').on('data', () => received.resolve())
      socket.write('GET / HTTP/1.0\r\n\r\n')
      await assert.rejects(once(socket, 'end'), { code: 'ECONNRESET' })
    })

    test('a 422 rolls back and is sent as it is', async (t) => {
      const db = server.open(t)
      const app = await serve(t, {
        db,
        transaction,
        async handler(x) {
          await write(db)
          await db.query('SELECT 1/0').catch(() => {})
          x.status(422)
          x.send({ reason: 'no' })
        },
      })
      const reply = await app.request()
      assert.deepEqual([reply.status, reply.text, app.errors], [422, '{"reason":"no"}', []])
      assert.deepEqual(await stored(), [])
    })

    test('a success after a swallowed error becomes a 500', async (t) => {
      const db = server.open(t)
      const app = await serve(t, {
        db,
        transaction,
        handler: (x) => db.query('SELECT 1/0').catch(() => x.send('ok')),
      })
      assert.equal((await app.request()).status, 500)
      assert.equal(app.errors[0].name, 'TransactionAborted')
    })

    for (const cause of ['a throw', 'a failed COMMIT', 'a deadline']) {
      test(`after ${cause} the error handler runs in the session, and may write and redirect`, async (t) => {
        const db = server.open(t, { max: 1 })
        let scope
        const app = await serve(t, {
          db,
          transaction: { timeoutMillis: cause === 'a deadline' ? 100 : undefined },
          async handler(x) {
            await doomCommit(db)
            x.header('X-Inside', 'set')
            if (cause === 'a throw') throw new Error('no')
            if (cause === 'a deadline') await db.query('SELECT pg_sleep(30)')
            x.send('ok')
          },
          async onError(_error, x) {
            scope = [db.session?.name, db.session?.inTransaction]
            await write(db, 'audit')
            x.redirect('/sorry')
          },
        })
        const reply = await app.request()
        assert.deepEqual([reply.status, reply.headers.location], [302, '/sorry'])
        assert.deepEqual(scope, ['POST /', false])
        if (cause !== 'a throw') assert.equal(reply.headers['x-inside'], undefined)
        assert.deepEqual(await stored(), ['audit'])
        assert.equal(app.errors.length, 1)
      })
    }

    test('a throw just after the answer rolls back and replaces it', async (t) => {
      const db = server.open(t)
      const app = await serve(t, {
        db,
        transaction,
        async handler(x) {
          await write(db)
          x.send('ok')
          if (x.req.url === '/later') await db.query('SELECT pg_sleep(0.2)')
          throw new Error('after all')
        },
      })
      for (const path of ['/now', '/later']) {
        assert.equal((await app.request({ path })).status, 500)
        assert.equal(app.errors.pop().message, 'after all')
        assert.deepEqual(await stored(), [])
      }
    })

    test("an error handler that sets no status does not send the handler's 201", async (t) => {
      const db = server.open(t)
      const app = await serve(t, {
        db,
        transaction,
        handler(x) {
          x.status(201)
          throw Object.assign(new Error('taken'), { statusCode: 409 })
        },
        onError: (error, x) => x.send(error.message),
      })
      const reply = await app.request()
      assert.deepEqual([reply.status, reply.text], [409, 'taken'])
    })

    test('commitIf decides by status, and an error overrules it', async (t) => {
      const db = server.open(t)
      const app = await serve(t, {
        db,
        transaction: { commitIf: (status) => status !== 202 },
        async handler(x) {
          await write(db, x.req.url)
          if (x.req.url === '/throw') throw new Error('no')
          x.status(Number(x.req.url.slice(1)))
          x.send('answer')
        },
      })
      for (const status of [401, 202])
        assert.equal((await app.request({ path: `/${status}` })).status, status)
      assert.equal((await app.request({ path: '/throw' })).status, 500)
      assert.deepEqual(await stored(), ['/401'])
    })

    test('a commitIf that gives no boolean rolls back', async (t) => {
      const db = server.open(t)
      const app = await serve(t, {
        db,
        transaction: { commitIf: async () => false },
        handler: (x) => write(db).then(() => x.send('ok')),
      })
      assert.equal((await app.request()).status, 500)
      assert.match(app.errors[0].message, /"commitIf" must return true or false/)
      assert.deepEqual(await stored(), [])
    })

    test('transaction options apply, from a function of the request too', async (t) => {
      const db = server.open(t)
      const app = await serve(t, {
        db,
        transaction: ({ method }) => (method === 'GET' ? { replica: true } : { isolation: 'serializable' }),
        async handler(x) {
          const text = `SELECT current_setting('transaction_isolation'), current_setting('transaction_read_only')`
          x.send((await db.query({ text, rowMode: 'array' })).rows[0])
        },
      })
      assert.equal((await app.request()).text, '["serializable","off"]')
      assert.equal((await app.request({ method: 'GET' })).text, '["read committed","on"]')
    })

    test('retry and unknown options are refused', async (t) => {
      const app = { db: server.open(t), handler() {} }
      await assert.rejects(serve(t, { ...app, transaction: { retry: 1 } }), /TypeError.*"retry".*replayed/)
      await assert.rejects(serve(t, { ...app, transaction: { commitif: 1 } }), /TypeError.*"commitif"/)
      const perRequest = await serve(t, { ...app, transaction: () => ({ retry: 1 }) })
      assert.equal((await perRequest.request()).status, 500)
      assert.match(perRequest.errors[0].message, /"retry"/)
    })

    test('a request that sends no statement takes no connection', async (t) => {
      const db = server.open(t)
      const app = await serve(t, { db, transaction, handler: (x) => x.send('ok') })
      assert.equal((await app.request()).text, 'ok')
      assert.equal(db.stats().open, 0)
    })

    test('commit hooks have run when the response arrives', async (t) => {
      const db = server.open(t, { max: 1 })
      const app = await serve(t, {
        db,
        transaction,
        async handler(x) {
          db.afterCommit(() => write(db, 'receipt'))
          await write(db)
          x.send('ok')
        },
      })
      await app.request()
      assert.deepEqual(await stored(), ['note', 'receipt'])
    })

    test('a listener added in the transaction cannot write after its end', onNode, async (t) => {
      const db = server.open(t)
      const late = deferred<unknown>()
      const app = await serve(t, {
        db,
        transaction,
        handler(x) {
          x.res.on('finish', () => write(db).then(late.resolve, late.resolve))
          x.send('ok')
        },
      })
      await app.request()
      assert.equal(((await late.promise) as Error).name, 'TransactionClosed')
    })

    test('a client that leaves rolls back at once, and the handler may still answer', async (t) => {
      const db = server.open(t)
      const [written, resume, answered] = [deferred(), deferred(), deferred()]
      const app = await serve(t, {
        db,
        transaction,
        async handler(x) {
          await write(db)
          written.resolve()
          await resume.promise
          x.send({ made: true })
          answered.resolve()
        },
      })
      const call = app.start()
      await written.promise
      call.leave()
      await idle(db)
      assert.equal((await until(() => app.errors[0])).name, 'AbortError')
      resume.resolve()
      await answered.promise
      assert.deepEqual(await stored(), [])
    })

    test('a client that leaves a stream rolls back', async (t) => {
      const db = server.open(t)
      const source = new Readable({ read() {} })
      source.push('first')
      const app = await serve(t, { db, transaction, handler: (x) => write(db).then(() => x.stream(source)) })
      const call = app.start()
      await call.head
      call.leave()
      await idle(db)
      await until(() => source.destroyed)
      assert.deepEqual(await stored(), [])
    })

    test('a client that leaves rolls back every request it had pipelined', async (t) => {
      const db = server.open(t)
      let written = 0
      const app = await serve(t, {
        db,
        transaction,
        handler: (x) => write(db, x.req.url).then(() => new Promise(() => written++)),
      })
      const socket = net.connect(app.port, '127.0.0.1')
      socket.write(['/a', '/b', '/c'].map((path) => `GET ${path} HTTP/1.1\r\nHost: test\r\n\r\n`).join(''))
      await until(() => written === 3)
      socket.destroy()
      await idle(db)
      assert.deepEqual(await stored(), [])
    })

    test('a deadline answers 504 while the handler is stuck, and its late answer is ignored', async (t) => {
      const db = server.open(t)
      const [resume, answered] = [deferred(), deferred()]
      const app = await serve(t, {
        db,
        transaction: { timeoutMillis: 50 },
        async handler(x) {
          await resume.promise
          x.header('Location', '/made')
          x.send({ made: true })
          answered.resolve()
        },
      })
      assert.equal((await app.request()).status, 504)
      resume.resolve()
      await answered.promise
      assert.equal(app.errors.length, 1)
    })

    test('a late success cannot overtake a slow error handler', async (t) => {
      const db = server.open(t)
      const [reported, answered] = [deferred(), deferred()]
      const app = await serve(t, {
        db,
        transaction: { timeoutMillis: 50 },
        async handler(x) {
          await reported.promise
          x.status(201)
          x.header('Location', '/made')
          x.send({ made: true })
          answered.resolve()
        },
        async onError(_error, x) {
          reported.resolve()
          await answered.promise
          x.send('sorry')
        },
      })
      const reply = await app.request()
      assert.deepEqual([reply.status, reply.headers.location, reply.complete], [504, undefined, true])
      assert.doesNotMatch(reply.text, /made/)
    })

    for (const place of ['first', 'before', 'inside']) {
      const headers = { 'accept-encoding': 'gzip' }

      test(`works with compression mounted ${place}`, onNode, async (t) => {
        const db = server.open(t)
        const app = await serve(t, {
          db,
          transaction,
          [place]: [compression()],
          async handler(x) {
            await (x.req.url.includes('doomed') ? doomCommit(db) : write(db, x.req.url))
            x.header('Content-Type', 'text/plain')
            async function* chunks() {
              yield LONG
              // Compression holds the first bytes back until it is flushed.
              await until(() => (x.res as any).flush?.() || x.req.socket.bytesWritten > 0)
              yield LONG
            }
            if (x.req.url.includes('stream')) x.stream(Readable.from(chunks()))
            else x.send(LONG)
          },
          onError: (_error, x) => x.send('sorry'),
        })
        const whole = await app.request({ headers, path: '/whole' })
        assert.deepEqual([whole.headers['content-encoding'], whole.text], ['gzip', LONG])
        assert.equal((await app.request({ headers, path: '/stream' })).text, LONG + LONG)
        const failed = await app.request({ headers, path: '/doomed' })
        assert.deepEqual([failed.status, failed.text], [500, 'sorry'])
        assert.equal((await app.request({ headers, path: '/doomed-stream' })).complete, false)
        assert.deepEqual(await stored(), ['/stream', '/whole'])
      })

      // Koa ends a response only after its middleware, the transaction among them, has returned.
      if (name.startsWith('Koa') && place === 'inside') continue

      test(`works with express-session mounted ${place}, saving through db.pool`, onNode, async (t) => {
        const db = server.open(t, { max: 1 })
        const scopes: unknown[] = []
        const store = new expressSession.MemoryStore()
        store.set = (_id, { user }, done) => {
          scopes.push([db.session?.name, db.session?.inTransaction])
          db.pool.query('INSERT INTO notes VALUES ($1)', [`login ${user}`], (error) => done(error))
        }
        const app = await serve(t, {
          db,
          transaction,
          [place]: [expressSession({ store, secret: 'test', resave: false, saveUninitialized: false })],
          async handler(x) {
            await (x.req.url === '/doomed' ? doomCommit(db) : write(db))
            x.req.session.user = x.req.url
            x.send({ made: true })
          },
          onError: (_error, x) => x.send('sorry'),
        })
        const inside = place === 'inside'
        const reply = await app.request({ path: '/ok' })
        assert.equal(reply.text, '{"made":true}')
        assert.match(String(reply.headers['set-cookie']), /^connect\.sid=/)
        assert.deepEqual(await stored(), ['login /ok', 'note'])
        assert.deepEqual(scopes, [['POST /ok', inside]])

        const failed = await app.request({ path: '/doomed' })
        assert.deepEqual([failed.status, failed.text], [500, 'sorry'])
        assert.equal('set-cookie' in failed.headers, !inside)
        assert.deepEqual(await stored(), [...(inside ? [] : ['login /doomed']), 'login /ok', 'note'])
      })
    }
  })
}
