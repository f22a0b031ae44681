import assert from 'node:assert/strict'
import { once } from 'node:events'
import http2 from 'node:http2'
import { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { test } from 'node:test'
import Fastify from 'fastify'
import { session, transactional } from 'pg-ambient/fastify'
import { deferred } from '../support/wait.js'
import { notesDatabase } from './notes.js'

const { server, write, doomCommit, stored, idle } = await notesDatabase()

test('what a handler returns is sent after COMMIT, under inject too', async (t) => {
  const db = server.open(t)
  const app = Fastify().register(session(db)).decorate('label', 'mine')
  const routes = {
    '/async': () => write(db, 'async').then(() => ({ id: 1 })),
    '/nothing': async () => void (await write(db, 'nothing')),
    '/callback': (_request, reply) => void write(db, 'callback').then(() => reply.send('later')),
    '/doomed': () => doomCommit(db).then(() => 'made'),
    '/this'(this: any) {
      return this.label
    },
  }
  for (const [path, handler] of Object.entries(routes)) app.get(path, transactional(db, handler))
  const expected = { '/async': '{"id":1}', '/nothing': '', '/callback': 'later', '/this': 'mine' }
  for (const [path, body] of Object.entries(expected)) {
    const reply = await app.inject(path)
    assert.deepEqual([reply.statusCode, reply.body], [200, body])
  }
  assert.equal((await app.inject('/doomed')).statusCode, 500)
  assert.deepEqual(await stored(), ['async', 'callback', 'nothing'])
})

test("errors that pass only through Fastify's hands roll back", async (t) => {
  const db = server.open(t)
  const app = Fastify().register(session(db))
  const scopes: unknown[] = []
  app.setErrorHandler((_error, _request, reply) => {
    scopes.push(db.session?.inTransaction)
    return reply.redirect('/sorry')
  })
  const answer = (give) => transactional(db, (_request, reply: any) => write(db).then(() => give(reply)))
  const fine = answer(() => 'ok')
  const sent = answer((reply) => reply.send(new Error('no')))
  const unserializable = answer(() => ({ id: 1n }))
  app.get('/sent', sent).get('/serializer', unserializable)
  app.get('/hook', { onSend: async (_request, reply) => assert.equal(reply.statusCode, 302) }, fine)
  for (const path of ['/sent', '/serializer', '/hook']) assert.equal((await app.inject(path)).statusCode, 302)
  assert.deepEqual(scopes, [false, false, false])
  assert.deepEqual(await stored(), [])
})

test('hooks up to preHandler and onResponse run in the session, and onSend in the transaction', async (t) => {
  const db = server.open(t)
  const app = Fastify()
  t.after(() => app.close())
  await app.register(session(db))
  const seen = {}
  const responded = deferred()
  for (const hook of ['onRequest', 'preValidation', 'preHandler', 'onSend', 'onResponse']) {
    app.addHook(hook as 'onRequest', async () => {
      seen[hook] = db.session?.inTransaction
      if (hook === 'onResponse') responded.resolve()
    })
  }
  const handler = transactional(db, () => write(db).then(() => 'ok'))
  const url = await app.post('/', handler).listen({ host: '127.0.0.1', port: 0 })
  await (await fetch(url, { method: 'POST', body: 'text' })).text()
  await responded.promise
  assert.deepEqual(seen, {
    onRequest: false,
    preValidation: false,
    preHandler: false,
    onSend: true,
    onResponse: false,
  })
})

test('a transactional route without the plugin says so', async (t) => {
  const handler = transactional(server.open(t), () => 'ran')
  const reply = await Fastify().get('/', handler).inject('/')
  assert.equal(reply.statusCode, 500)
  assert.match(reply.body, /register the session plugin/)
})

test('over HTTP/2 a failed COMMIT is a 500 or a reset, and a cancelled stream rolls back', async (t) => {
  const db = server.open(t)
  const written = deferred()
  async function* chunks() {
    yield 'first'
    await doomCommit(db)
  }
  const app = Fastify({ http2: true }).register(session(db, { serverTiming: true }))
  const routes = {
    '/ok': () => write(db).then(() => 'ok'),
    '/doomed': () => doomCommit(db).then(() => 'ok'),
    '/stream': () => Readable.from(chunks()),
    '/stuck': () => write(db, 'stuck').then(() => new Promise(() => written.resolve())),
  }
  for (const [path, handler] of Object.entries(routes)) app.get(path, transactional(db, handler))
  const client = http2.connect(await app.listen({ host: '127.0.0.1', port: 0 }))
  t.after(() => (client.destroy(), app.close()))
  const get = (path) => client.request({ ':path': path })
  const statusOf = async (path) => (await once(get(path).resume(), 'response'))[0][':status']

  assert.equal(await text(get('/ok')), 'ok')
  assert.equal(await statusOf('/doomed'), 500)
  await assert.rejects(text(get('/stream')), /NGHTTP2_INTERNAL_ERROR/)
  const stuck = get('/stuck')
  await written.promise
  stuck.close(http2.constants.NGHTTP2_CANCEL)
  await idle(db)
  assert.deepEqual(await stored(), ['note'])
})

test('options that are given to register are refused, not ignored', async (t) => {
  const app = Fastify().register(session(server.open(t)), { settings: { role: 'app_user' } })
  await assert.rejects(async () => app.ready(), /"settings"/)
})

test("a child's session keeps the settings of its parent's", async (t) => {
  const db = server.open(t)
  const app = Fastify().register(session(db, { settings: { 'app.tenant': '1', 'app.level': 'outer' } }))
  app.register(async (child) => {
    await child.register(session(db, { settings: { 'app.level': 'inner' } }))
    child.get('/', () => db.one("SELECT current_setting('app.tenant') a, current_setting('app.level') b"))
  })
  assert.deepEqual((await app.inject('/')).json(), { a: '1', b: 'inner' })
})

test("under inject, a deadline's answer has its body while the handler still runs", async (t) => {
  const db = server.open(t)
  const app = Fastify().register(session(db))
  app.get(
    '/',
    transactional(db, () => new Promise(() => {}), { timeoutMillis: 10 }),
  )
  assert.equal((await app.inject('/')).json().statusCode, 504)
})
