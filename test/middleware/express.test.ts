import assert from 'node:assert/strict'
import { once } from 'node:events'
import http from 'node:http'
import { describe, test } from 'node:test'
import { fileURLToPath } from 'node:url'
import express5 from 'express'
import expressSession from 'express-session'
import express4 from 'express4'
import { runAs, session, transactional } from 'pg-ambient/express'
import { deferred, until } from '../support/wait.js'
import { as, byHeader, callbackClient, fromNowhere, losesContext, tenantOf } from './foreign.js'
import { notesDatabase } from './notes.js'
import { listen } from './adapter.js'

const { server, write, doomCommit, stored, idle } = await notesDatabase()

for (const [name, express] of Object.entries({ 'Express 4': express4, 'Express 5': express5 })) {
  describe(name, () => {
    /** Errors are answered with a redirect, which would commit if the transaction missed them. */
    async function serve(t, app) {
      const errors: any[] = []
      app.use((error, _req, res, _next) => {
        errors.push(error)
        if (!res.headersSent) res.redirect('/sorry')
      })
      return { errors, ...(await listen(t, http.createServer(app))) }
    }

    test('an error status that is set once the body has begun rolls back and breaks the response', async (t) => {
      const db = server.open(t)
      const handler = async (_req, res) => {
        await write(db)
        res.write('begun')
        await until(() => res.socket.bytesWritten > 0)
        res.status(500).end()
      }
      const app = await serve(t, express().use(session(db), transactional(db, handler)))
      assert.equal((await app.request()).complete, false)
      assert.deepEqual(await stored(), [])
    })

    for (const signal of [undefined, 'route', 'router']) {
      test(`next(${signal ?? ''}) commits, and what follows runs outside the transaction`, async (t) => {
        const db = server.open(t, { max: 1 })
        const tell = (label) => async (_req, res) =>
          res.json([label, db.session!.inTransaction, await stored()])
        const handler = transactional(db, (_req, _res, next) => write(db).then(() => next(signal)))
        const router = express.Router().post('/', handler, tell('next')).post('/', tell('route'))
        const app = await serve(t, express().use(session(db), router, tell('router')))
        assert.deepEqual(JSON.parse((await app.request()).text), [signal ?? 'next', false, ['note']])
      })
    }

    test('a COMMIT that fails after next() skips the later handlers', async (t) => {
      const db = server.open(t)
      const handler = transactional(db, (_req, _res, next) => doomCommit(db).then(() => next()))
      const app = await serve(
        t,
        express().use(session(db), handler, (_req, res) => res.send('ran')),
      )
      assert.equal((await app.request()).status, 302)
      assert.equal(app.errors[0].code, '23505')
    })

    test('a rejection rolls back, with no reason too', async (t) => {
      const db = server.open(t)
      const handler = transactional(db, () => write(db).then(() => Promise.reject()))
      const app = await serve(t, express().use(session(db), handler))
      assert.equal((await app.request()).status, 302)
      assert.ok(app.errors[0] instanceof Error)
      assert.deepEqual(await stored(), [])
    })

    test('next() and an error that come after the response was sent still arrive, in the session', async (t) => {
      const db = server.open(t)
      const passed = deferred<unknown>()
      const handler = transactional(db, async (_req, res, next) => {
        await write(db)
        await once(res.send('ok'), 'close')
        next()
        await passed.promise
        throw new Error('too late')
      })
      const after = (_req, _res, _next) => passed.resolve(db.session?.inTransaction)
      const app = await serve(t, express().use(session(db), handler, after))
      assert.equal((await app.request()).text, 'ok')
      assert.equal(await passed.promise, false)
      assert.equal((await until(() => app.errors[0])).message, 'too late')
      assert.deepEqual(await stored(), ['note'])
    })

    test('sendFile commits, and its error rolls back', async (t) => {
      const db = server.open(t)
      const handler = transactional(db, async (req, res) => {
        await write(db, req.url)
        res.sendFile(req.url, { root: fileURLToPath(new URL('.', import.meta.url)) })
      })
      const app = await serve(t, express().use(session(db), handler))
      assert.match((await app.request({ path: '/notes.ts' })).text, /notesDatabase/)
      assert.equal((await app.request({ path: '/missing' })).status, 302)
      assert.deepEqual(await stored(), ['/notes.ts'])
    })

    test('a held response looks sent, and later changes do not reach it', async (t) => {
      const db = server.open(t)
      const finished = deferred<boolean[]>()
      const handler = transactional(db, (_req, res) => {
        res.status(201).end('first', () => finished.resolve(flags))
        const flags = [res.headersSent, res.writableEnded]
        res.status(404).set('X-Late', '1').end('second')
      })
      const app = await serve(t, express().use(session(db), handler))
      const reply = await app.request()
      assert.deepEqual([reply.status, reply.text, reply.headers['x-late']], [201, 'first', undefined])
      assert.equal(reply.headers['content-length'], '5')
      assert.deepEqual(await finished.promise, [true, true])
    })

    test('a body or a status that Node would refuse rolls back', async (t) => {
      const db = server.open(t)
      const handler = transactional(db, async (req, res) => {
        await write(db)
        if (req.url === '/status') res.statusCode = 42
        res.end(req.url === '/body' ? 42 : 'ok')
      })
      const app = await serve(t, express().use(session(db), handler))
      for (const path of ['/status', '/body']) assert.equal((await app.request({ path })).status, 302)
      assert.deepEqual(await stored(), [])
    })

    test('a transactional handler in a transactional router joins it', async (t) => {
      const db = server.open(t, { max: 1 })
      const router = express.Router()
      router.use((req, _res, next) => write(db, `outer ${req.url}`).then(() => next()))
      router.use(
        transactional(db, async (req, res) => {
          await (req.url === '/doomed' ? doomCommit(db) : write(db, `inner ${req.url}`))
          if (req.url === '/throw') throw new Error('no')
          res.sendStatus(req.url === '/refuse' ? 422 : 201)
        }),
      )
      const app = await serve(t, express().use(session(db), transactional(db, router)))
      const expected = { '/ok': 201, '/refuse': 422, '/throw': 302, '/doomed': 302 }
      for (const [path, status] of Object.entries(expected)) {
        assert.equal((await app.request({ path })).status, status)
      }
      assert.deepEqual(await stored(), ['inner /ok', 'outer /ok'])
    })

    test('two databases each keep their session', async (t) => {
      const [one, two] = [server.open(t), server.open(t)]
      const handler = transactional(one, async (_req, res) => {
        await write(one, 'one')
        await write(two, 'two')
        res.sendStatus(422)
      })
      const app = await serve(t, express().use(session(one), session(two), handler))
      assert.equal((await app.request()).status, 422)
      assert.deepEqual(await stored(), ['two'])
    })

    test('a session under a mount path is named by the whole path', async (t) => {
      const db = server.open(t)
      const app = await serve(
        t,
        express().use('/api', session(db), (_req, res) => res.send(db.session!.name)),
      )
      assert.equal((await app.request({ path: '/api/notes?x=1' })).text, 'POST /api/notes')
    })

    const PLACES = {
      'a router': (foreign, handler) => express.Router().use(foreign, handler),
      'a route': (foreign, handler) => express.Router().post('/:id', foreign, handler),
      'a sub-app': (foreign, handler) => express().use(foreign, handler),
      'a sub-app of a router': (foreign, handler) => express.Router().use(express().use(foreign, handler)),
      'a route of a router that is hidden in a function'(foreign, handler) {
        const router = express.Router().use(foreign).post('/:id', foreign, handler)
        return (req, res, next) => router(req, res, next)
      },
      'a param callback': (foreign, handler) =>
        express.Router().param('id', foreign).param('id', handler).post('/:id', assert.fail),
    }
    for (const [place, mount] of Object.entries(PLACES)) {
      test(`a handler in ${place} keeps its tenant and transaction after a foreign callback`, async (t) => {
        const db = server.open(t)
        const handler = async (_req, res) => res.send(`${await tenantOf(db)} ${db.session!.inTransaction}`)
        for (const isWrapped of [false, true]) {
          const mounted = mount(callbackClient(t, server).middleware, handler)
          const rest = isWrapped ? transactional(db, mounted) : mounted
          const app = await serve(t, express().use(session(db, byHeader), rest))
          for (const tenant of 'AB')
            assert.equal((await app.request(as(tenant, '/1'))).text, `${tenant} ${isWrapped}`)
        }
      })
    }

    test('layers that are added after the first request are guarded too, and no prototype is changed', async (t) => {
      const db = server.open(t)
      const router = express.Router().use(losesContext)
      const shared = Object.getPrototypeOf(router.stack[0])
      const found = Object.getOwnPropertyDescriptors(shared)
      const app = await serve(t, express().use(session(db, byHeader), router))
      assert.equal((await app.request(as('A'))).status, 404)
      router.use(async (_req, res) => res.send(await tenantOf(db)))
      assert.equal((await app.request(as('B'))).text, 'B')
      assert.deepEqual(Object.getOwnPropertyDescriptors(shared), found)
    })

    test('a handler that outlives its transaction cannot pass the next one out of it', async (t) => {
      const db = server.open(t)
      const [answered, late] = [deferred(), deferred<any>()]
      const router = express.Router().use(
        (_req, _res, next) => void answered.promise.then(() => fromNowhere(next)),
        () => write(db).then(late.resolve, late.resolve),
      )
      const app = await serve(t, express().use(session(db), transactional(db, router, { timeoutMillis: 20 })))
      await app.request()
      answered.resolve()
      assert.equal((await late.promise).name, 'TransactionClosed')
    })

    test("a timeout's error handler runs as the tenant, outside the transaction", async (t) => {
      const db = server.open(t, { max: 1 })
      let timeOut
      const app = express().use(
        (_req, _res, next) => ((timeOut = () => next(new Error('timeout'))), next()),
        session(db),
        runAs(db, byHeader),
        transactional(db, () => write(db).then(() => new Promise(() => fromNowhere(timeOut)))),
        async (_error, _req, res, _next) =>
          res.redirect(`/${await tenantOf(db)}/${db.session!.inTransaction}`),
      )
      assert.equal((await (await serve(t, app)).request(as('A'))).headers.location, '/A/false')
      assert.deepEqual(await stored(), [])
    })

    test('runAs inside transactional is refused', async (t) => {
      const db = server.open(t)
      const app = await serve(t, express().use(session(db), transactional(db, runAs(db, byHeader))))
      await app.request(as('A'))
      assert.equal(app.errors[0].name, 'NestedTransaction')
    })

    test('a success that follows next(error) does not go out, from any context', async (t) => {
      const db = server.open(t)
      for (const carry of [(fn) => fn(), fromNowhere]) {
        const [handling, answered] = [deferred(), deferred()]
        const handler = transactional(db, (_req, res, next) => {
          write(db).then(() => next(new Error('no')))
          handling.promise.then(() => carry(() => answered.resolve(void res.sendStatus(201))))
        })
        const slow = (error, _req, _res, next) => (
          handling.resolve(),
          answered.promise.then(() => next(error))
        )
        const app = await serve(t, express().use(session(db), handler, slow))
        assert.equal((await app.request()).status, 500)
      }
      assert.deepEqual(await stored(), [])
    })

    test('an error handler that is mounted on a path gets a failed COMMIT', async (t) => {
      const db = server.open(t)
      const api = express
        .Router()
        .post('/orders', (_req, res) => doomCommit(db).then(() => res.sendStatus(201)))
      const app = express().use(session(db), transactional(db, express.Router().use('/api', api)))
      app.use('/api', (error, req, res, _next) => res.status(500).send(`${error.code} at ${req.url}`))
      assert.equal((await (await serve(t, app)).request({ path: '/api/orders' })).text, '23505 at /orders')
    })

    test('a session store inside the wrapped router saves nothing after a throw', async (t) => {
      const db = server.open(t)
      const store = new expressSession.MemoryStore()
      const saves = t.mock.method(store, 'set')
      const router = express
        .Router()
        .use(expressSession({ store, secret: 'test', resave: false, saveUninitialized: false }), (req) => {
          req.session.user = 'ann'
          throw new Error('no')
        })
      const reply = await (await serve(t, express().use(session(db), transactional(db, router)))).request()
      assert.deepEqual(
        [reply.status, reply.headers['set-cookie'], saves.mock.callCount()],
        [302, undefined, 0],
      )
    })

    test('a client that hangs up on an async handler in a wrapped router crashes nothing', async (t) => {
      const db = server.open(t)
      const [written, resume, rejected] = [deferred(), deferred(), deferred<any>()]
      const router = express.Router().post('/', async () => {
        written.resolve(await write(db).then(() => {}))
        await resume.promise
        await write(db, 'late')
      })
      router.use((error, _req, _res, _next) => rejected.resolve(error))
      const call = (await serve(t, express().use(session(db), transactional(db, router)))).start()
      await written.promise
      call.leave()
      await idle(db)
      resume.resolve()
      assert.equal((await rejected.promise).name, 'TransactionClosed')
    })

    test('middleware in the wrong order is an error', async (t) => {
      const db = server.open(t)
      const bare = await serve(t, express().use(transactional(db, () => write(db))))
      assert.equal((await bare.request()).status, 302)
      assert.equal(bare.errors[0].name, 'NoSessionAvailable')

      const inside = await serve(t, express().use(session(db), transactional(db, session(db))))
      assert.equal((await inside.request()).status, 302)
      assert.match(inside.errors[0].message, /mount it before transactional/)
    })
  })
}

test('a router whose layers are of an unknown kind raises a warning', async (t) => {
  const warn = t.mock.method(process, 'emitWarning', () => {})
  const app = express5().use(session(server.open(t)), (_req, res) => res.end())
  app.router.stack.push({ handle() {} } as never)
  await (await listen(t, http.createServer(app))).request()
  assert.match(String(warn.mock.calls[0].arguments[0]), /cannot find .* Express.*ANOTHER REQUEST/)
})

test('an adapter with no real socket hears of a response that is broken off', async (t) => {
  const db = server.open(t)
  const req = Object.assign(new http.IncomingMessage({} as never), {
    method: 'GET',
    url: '/',
    httpVersionMajor: 1,
  })
  const res = new http.ServerResponse(req)
  const ignore = () => true
  const [on, removeListener, destroy, cork, uncork, write] = Array(6).fill(ignore)
  res.assignSocket({
    _writableState: {},
    writable: true,
    on,
    removeListener,
    destroy,
    cork,
    uncork,
    write,
  } as never)
  const handler = transactional(db, async () => {
    res.write('first')
    await doomCommit(db)
    res.end()
  })
  express5().use(session(db), handler, (_error, _req, _res, _next) => {})(req, res)
  assert.equal((await once(res, 'error'))[0].code, '23505')
})

test('runAs needs a function', (t) => {
  assert.throws(() => runAs(server.open(t), {} as never), /TypeError.*must be a function/)
})

test('transactional needs a handler', (t) => {
  assert.throws(() => transactional(server.open(t), undefined as never), /TypeError.*handler to wrap/)
})
