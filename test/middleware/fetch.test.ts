// Runs in a process of its own, since Hono's server replaces the global Request and Response.
import assert from 'node:assert/strict'
import { AsyncResource } from 'node:async_hooks'
import { test } from 'node:test'
import { session, transactional } from 'pg-ambient/fetch'
import { deferred, until } from '../support/wait.js'
import { notesDatabase } from './notes.js'
import { serveFetch, webStream } from './web-servers.js'

const { server, write, doomCommit, stored, idle } = await notesDatabase()
const NativeResponse = Response
const post = (init?: RequestInit) => new Request('http://test/notes?secret', { method: 'POST', ...init })
const route = (db, handler, options?) => session(db, transactional(db, handler, options))
const noRequest = new AsyncResource('no request')

test('the wrappers pass on `this` and the further arguments', async (t) => {
  const db = server.open(t)
  const handler = route(db, function (this: unknown, _request, context) {
    return Response.json([this, context, db.session!.name, db.session!.inTransaction])
  })
  const response = await handler.call('server', post(), { params: 1 })
  assert.deepEqual(await response.json(), ['server', { params: 1 }, 'POST /notes', true])
})

test('a failed COMMIT rejects, so no header of the success is left', async (t) => {
  const db = server.open(t)
  const handler = route(db, async () => {
    await doomCommit(db)
    return Response.json({}, { headers: { 'Set-Cookie': 'a=1' } })
  })
  await assert.rejects(handler(post()), { code: '23505' })
})

test("what a handler throws reaches the caller as it is, as Next.js's redirect needs", async (t) => {
  const db = server.open(t)
  const signal = { digest: 'NEXT_REDIRECT' }
  const handler = route(db, () => write(db).then(() => Promise.reject(signal)))
  await assert.rejects(handler(post()), (error) => error === signal)
  assert.deepEqual(await stored(), [])
})

test('a handler that gives no response rolls back, and only a session lets that pass', async (t) => {
  const db = server.open(t)
  await assert.rejects(route(db, () => write(db))(post()), /TypeError.*must return a Response/)
  assert.equal((await route(db, () => write(db).then(() => Response.error()))(post())).type, 'error')
  assert.deepEqual(await stored(), [])
  assert.equal(await session(db, () => undefined)(post()), undefined)
})

test('bad arguments are refused by name', async (t) => {
  const db = server.open(t)
  assert.throws(() => session(db, {} as never), /TypeError: session: the second argument/)
  assert.throws(() => transactional(db, {} as never), /TypeError: transactional: the second argument/)
  await assert.rejects(route(db, () => new Response())({ url: '/' } as never), /TypeError.*with a Request/)
})

test('a response whose headers cannot change still gets Server-Timing', async (t) => {
  const db = server.open(t)
  const shared = NativeResponse.redirect('http://test/next', 303)
  const handler = session(db, () => shared, { serverTiming: true })
  for (const { status, headers } of [await handler(post()), await handler(post())]) {
    assert.deepEqual([status, headers.get('location')], [303, 'http://test/next'])
    assert.equal(headers.get('server-timing')!.split('db;').length, 2)
  }
})

test('one Request may be given again, and gets a new session', async (t) => {
  const db = server.open(t)
  const handler = route(db, () =>
    db.query('SELECT 1').then(() => Response.json(db.session!.stats.statements)),
  )
  const request = post()
  assert.deepEqual([await (await handler(request)).json(), await (await handler(request)).json()], [1, 1])
})

test("transactional finds its request's session when it is called from a lost context", async (t) => {
  const db = server.open(t)
  const inner = transactional(db, async () => Response.json(await db.one('SHOW app.tenant')))
  const handler = session(db, (request) => noRequest.runInAsyncScope(inner, null, request), {
    settings: { 'app.tenant': 'a' },
  })
  assert.deepEqual(await (await handler(post())).json(), { 'app.tenant': 'a' })
})

test('a client that has already left never reaches a transactional handler', async (t) => {
  const db = server.open(t)
  const handler = route(db, () => assert.fail('it ran'))
  await assert.rejects(handler(post({ signal: AbortSignal.abort('gone') })), { name: 'AbortError' })
})

test('a disconnect neither stops the handler nor ends its session', async (t) => {
  const db = server.open(t)
  const [client, resume] = [new AbortController(), deferred()]
  const handler = session(db, () => resume.promise.then(() => write(db)).then(() => new Response()))
  const response = handler(post({ signal: client.signal }))
  client.abort()
  const ended = db.end({ timeoutMillis: 20_000 }).then(stored)
  await server.admin('SELECT 1')
  resume.resolve()
  assert.deepEqual([await ended, (await response).status], [['note'], 200])
})

/** A body that writes, pauses until it is told to go on, and writes again. */
function twoParts(db, last = 'last') {
  const resume = deferred()
  async function* parts() {
    await write(db, 'first')
    yield 'a'
    await resume.promise
    await write(db, last)
    yield 'b'
  }
  return { resume: resume.resolve, respond: (init?) => new Response(webStream(parts()), init) }
}

test('a streamed body is read in its transaction, and closes only after COMMIT', async (t) => {
  const db = server.open(t)
  const { resume, respond } = twoParts(db)
  const reader = (await route(db, () => respond())(post())).body!.getReader()
  assert.equal(db.session, undefined)
  await reader.read()
  resume()
  await reader.read()
  assert.deepEqual(await stored(), [])
  assert.equal((await reader.read()).done, true)
  assert.deepEqual(await stored(), ['first', 'last'])
})

test('a streamed body that is cancelled during a read rolls back', async (t) => {
  const db = server.open(t)
  const reader = (await route(db, () => twoParts(db).respond())(post())).body!.getReader()
  await reader.read()
  await Promise.all([reader.read(), reader.cancel()])
  await idle(db)
  assert.deepEqual(await stored(), [])
})

test('a deadline breaks off a streamed body that has stalled', async (t) => {
  const db = server.open(t)
  const controller = new AbortController()
  const response = await route(db, () => twoParts(db).respond(), { signal: controller.signal })(post())
  const text = response.text()
  controller.abort(new Error('too late'))
  await assert.rejects(text, /too late/)
})

for (const [kind, init, method] of [
  ['a redirect', { status: 303, headers: { Location: '/next' } }, 'POST'],
  ['an answer to HEAD', {}, 'HEAD'],
] as const) {
  test(`${kind} with a streamed body is not returned before COMMIT`, async (t) => {
    const db = server.open(t)
    const { resume, respond } = twoParts(db, 'first')
    const response = route(db, () => respond(init))(post({ method }))
    await until(() => db.stats().inUse)
    resume()
    await assert.rejects(response, { code: '23505' })
  })
}

test('a streamed body that is never read rolls back in time', async (t) => {
  const db = server.open(t, {}, { acquireTimeoutMillis: 1000 })
  const response = await route(db, () => write(db).then(() => twoParts(db).respond()))(post())
  await idle(db)
  await assert.rejects(response.text(), /nothing read the streamed body/)
  assert.deepEqual(await stored(), [])
})

test('a streamed body that the code in between drops rolls back when the request ends', async (t) => {
  const db = server.open(t)
  const inner = transactional(db, () => write(db).then(() => twoParts(db).respond()))
  await session(db, (request) => inner(request).then(() => new Response(null, { status: 304 })))(post())
  await idle(db)
  assert.deepEqual(await stored(), [])
})

test('a source that never pauses is not read ahead without end', async (t) => {
  const db = server.open(t)
  for (const size of [0, 1000]) {
    const endless = () => new Response(new ReadableStream({ pull: (c) => c.enqueue(new Uint8Array(size)) }))
    await (await route(db, endless)(post())).body!.cancel()
  }
  await db.end()
  assert.equal(db.stats().inUse, 0)
})

test('both kinds of Response work once @hono/node-server has replaced the global one', async (t) => {
  const db = server.open(t)
  const app = await serveFetch(
    t,
    route(db, async ({ url }) => {
      await write(db, url)
      return new (url.endsWith('native') ? NativeResponse : Response)('made', { status: 201 })
    }),
  )
  assert.notEqual(Response, NativeResponse)
  for (const path of ['/native', '/replaced']) {
    const { status, text, headers } = await app.request({ path })
    assert.deepEqual([status, text, headers['content-length']], [201, 'made', '4'])
    assert.match(headers['content-type']!, /^text\/plain/)
  }
  assert.equal((await stored()).length, 2)
})
