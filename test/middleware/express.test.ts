import assert from 'node:assert/strict'
import { once } from 'node:events'
import http from 'node:http'
import { describe, test } from 'node:test'
import { fileURLToPath } from 'node:url'
import express5 from 'express'
import express4 from 'express4'
import { session, transactional } from 'pg-ambient/express'
import { deferred, until } from '../support/wait.js'
import { notesDatabase } from './notes.js'
import { listen } from './adapter.js'

const { server, write, doomCommit, stored } = await notesDatabase()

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

test('transactional needs a handler', (t) => {
  assert.throws(() => transactional(server.open(t), undefined as never), /TypeError.*handler to wrap/)
})
