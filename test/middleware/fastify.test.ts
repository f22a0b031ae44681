import assert from 'node:assert/strict'
import { once } from 'node:events'
import { ServerResponse } from 'node:http'
import http2 from 'node:http2'
import { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { test } from 'node:test'
import fastifyCookie from '@fastify/cookie'
import fastifySession from '@fastify/session'
import Fastify from 'fastify'
import { runAs, session, transactional } from 'pg-ambient/fastify'
import { deferred, until } from '../support/wait.js'
import { listen } from './adapter.js'
import { as, byHeader, callbackClient, fromNowhere, tenantOf } from './foreign.js'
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

const serve = async (t, app) => listen(t, (await app.ready()).server)

test('every hook, error handler and not-found handler keeps its tenant after a foreign callback', async (t) => {
  const db = server.open(t)
  const { call } = callbackClient(t, server)
  const app = Fastify()
  await app.register(session(db, byHeader))
  const seen: string[] = []
  const note = (where) => seen.push(`${where} ${db.session?.identity.settings!['app.tenant']}`)
  const kinds =
    'onRequest preParsing preValidation preHandler onError preSerialization onSend onResponse'.split(' ')
  for (const kind of kinds.flatMap((kind) => [kind, kind])) {
    app.addHook(kind as 'onRequest', (...args: any[]) => (note(kind), call(args.at(-1))))
  }
  app.setErrorHandler((_error, _request, reply) => (note('errorHandler'), void call(() => reply.send({}))))
  app.setNotFoundHandler(
    (_request, reply) => (note('notFound'), void call(() => reply.send(new Error('no')))),
  )
  app.post('/', (_request, reply) => (note('handler'), void call(() => reply.callNotFound())))
  const { request } = await serve(t, app)
  for (const tenant of 'AB') {
    await request(as(tenant))
    await until(() => seen.filter((entry) => entry.startsWith('onResponse')).length === 2)
    const expected = [...kinds, 'handler', 'notFound', 'errorHandler'].map((where) => `${where} ${tenant}`)
    assert.deepEqual(new Set(seen.splice(0)), new Set(expected))
  }
})

test('an onSend hook has the tenant only if it was added after runAs', async (t) => {
  const db = server.open(t, { max: 1 })
  const seen: string[] = []
  const note = (label) => async () => void seen.push(`${label} ${await tenantOf(db)}`)
  const handler = transactional(db, (request) => write(db, request.url).then(() => tenantOf(db)))
  const app = Fastify().register(session(db)).addHook('onSend', note('earlier'))
  app.post('/route', { preHandler: runAs(db, byHeader), onSend: note('later') }, handler)
  app.register(async (child) => {
    child.addHook('preHandler', runAs(db, byHeader)).addHook('onSend', note('later')).post('/child', handler)
  })
  for (const url of ['/child', '/route']) {
    assert.equal((await app.inject({ method: 'POST', url, headers: { tenant: 'A' } })).body, 'A')
    assert.deepEqual(seen.splice(0), ['earlier nobody', 'later A'])
  }
  assert.deepEqual(await stored(), ['/child', '/route'])
})

test('@fastify/session before runAs saves with no tenant, after a failure too', async (t) => {
  const db = server.open(t, { max: 1 })
  const saves: string[] = []
  const set = (_id, _data, done) => void tenantOf(db).then((tenant) => (saves.push(tenant), done()), done)
  const store = { set, get: (_id, done) => done(), destroy: (_id, done) => done() }
  const app = Fastify().register(session(db)).register(fastifyCookie)
  app.register(fastifySession, { store, secret: 'x'.repeat(32), cookie: { secure: false } })
  app.addHook('preHandler', runAs(db, byHeader))
  app.get(
    '/ok',
    transactional(db, () => write(db).then(() => 'ok')),
  )
  app.get(
    '/doomed',
    transactional(db, () => doomCommit(db).then(() => 'ok')),
  )
  for (const [url, status] of Object.entries({ '/ok': 200, '/doomed': 500 })) {
    const reply = await app.inject({ url, headers: { tenant: 'A' } })
    assert.deepEqual([reply.statusCode, reply.cookies.length, saves.splice(0)], [status, 1, ['nobody']])
  }
})

test('hooks run after a transaction that cannot take their work', async (t) => {
  const db = server.open(t, { max: 1 })
  const app = Fastify().register(session(db))
  for (const kind of ['preSerialization', 'onSend']) {
    app.addHook(kind as 'onSend', async ({ url }) => void (await write(db, `${url} ${kind}`)))
  }
  const conflict = (_request, reply) =>
    db.query('SELECT 1/0').catch(() => void reply.code(409).send({ n: 409 }))
  app.get('/conflict', transactional(db, conflict))
  app.get(
    '/read',
    transactional(db, () => db.one('SELECT 200 AS n'), { readOnly: true }),
  )
  for (const [url, n] of Object.entries({ '/conflict': 409, '/read': 200 })) {
    const reply = await app.inject(url)
    assert.deepEqual([reply.statusCode, reply.json()], [n, { n }])
  }
  assert.equal((await stored()).length, 4)
})

test("when a response is replaced, @fastify/cookie's cookies from before the transaction stay", async (t) => {
  const db = server.open(t)
  const app = Fastify().register(session(db)).register(fastifyCookie)
  app.addHook('preHandler', async (_request, reply) => void reply.setCookie('before', '1'))
  const withCookie = (work) => async (_request, reply) => (reply.setCookie('inside', '1'), await work(), 'ok')
  app.get(
    '/commit',
    transactional(
      db,
      withCookie(() => doomCommit(db)),
    ),
  )
  app.get(
    '/deadline',
    transactional(
      db,
      withCookie(() => new Promise(() => {})),
      { timeoutMillis: 10 },
    ),
  )
  for (const url of ['/commit', '/deadline']) {
    assert.deepEqual(
      (await app.inject(url)).cookies.map(({ name }) => name),
      ['before'],
    )
  }
})

test('a handler that returns the reply, and answers from a lost context, commits', async (t) => {
  const db = server.open(t)
  const handler = transactional(db, async (_request, reply) => {
    await write(db)
    fromNowhere(() => reply.send('made'))
    return reply
  })
  assert.equal((await Fastify().register(session(db)).get('/', handler).inject('/')).body, 'made')
  assert.deepEqual(await stored(), ['note'])
})

test("Fastify's own handlerTimeout rolls back", async (t) => {
  const db = server.open(t)
  const handler = transactional(db, () => write(db).then(() => new Promise(() => {})))
  const app = Fastify().register(session(db)).get('/', { handlerTimeout: 100 }, handler)
  assert.equal((await app.inject('/')).statusCode, 503)
  await idle(db)
  assert.deepEqual(await stored(), [])
})

const LEFT_BEHIND = {
  'answers a client that has left': (reply) => once(reply.raw, 'close').then(() => new Response('late')),
  'returns nothing to a client that has left': (reply) => once(reply.raw, 'close').then(() => {}),
  'hijacks the reply and closes the socket': (reply) => void reply.hijack().raw.socket.end(),
}
for (const [what, act] of Object.entries(LEFT_BEHIND)) {
  test(`both of a request's sessions end when its handler ${what}`, async (t) => {
    const db = server.open(t)
    const signals: AbortSignal[] = []
    const app = Fastify()
    for (let i = 0; i < 2; i++) {
      await app.register(session(db, { timeoutMillis: 600_000 }))
      app.addHook('onRequest', async () => void signals.push(db.session!.signal))
    }
    const entered = deferred()
    const call = (
      await serve(
        t,
        app.post('/', (_request, reply) => (entered.resolve(), act(reply))),
      )
    ).start()
    await entered.promise
    call.leave()
    await db.end({ timeoutMillis: 10_000 })
    assert.deepEqual(
      signals.map(({ aborted }) => aborted),
      [false, false],
    )
  })
}

test('the session of an upgraded connection ends when its handler returns', async (t) => {
  const db = server.open(t)
  const entered = deferred<AbortSignal>()
  const app = Fastify().register(session(db))
  app.post('/', (_request, reply) => void (reply.hijack(), entered.resolve(db.session!.signal)))
  // As @fastify/websocket does.
  app.server.on('upgrade', (req, socket) => {
    t.after(() => socket.destroy())
    app.routing(req, new ServerResponse(req))
  })
  ;(await serve(t, app)).start({ headers: { connection: 'upgrade', upgrade: 'websocket' } })
  const signal = await entered.promise
  await db.end({ timeoutMillis: 10_000 })
  assert.equal(signal.aborted, false)
})

test('a Response with an error status and no body rolls back', async (t) => {
  const db = server.open(t)
  const app = Fastify()
    .register(session(db))
    .addHook('onSend', async () => {})
  app.get(
    '/',
    transactional(db, () => write(db).then(() => new Response(null, { status: 422 }))),
  )
  assert.equal((await app.inject('/')).statusCode, 422)
  assert.deepEqual(await stored(), [])
})
