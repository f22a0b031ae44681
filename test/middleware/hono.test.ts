// Runs in a process of its own, since it expects a warning that a process gives only once.
import assert from 'node:assert/strict'
import { AsyncResource } from 'node:async_hooks'
import { once } from 'node:events'
import { test } from 'node:test'
import { setImmediate } from 'node:timers/promises'
import { Hono } from 'hono'
import { bodyLimit } from 'hono/body-limit'
import { compress } from 'hono/compress'
import { setCookie } from 'hono/cookie'
import { etag } from 'hono/etag'
import { HTTPException } from 'hono/http-exception'
import { stream, streamSSE } from 'hono/streaming'
import { timeout } from 'hono/timeout'
import * as forFetch from 'pg-ambient/fetch'
import { runAs, session, transactional } from 'pg-ambient/hono'
import { deferred, until } from '../support/wait.js'
import { notesDatabase } from './notes.js'
import { serveFetch } from './web-servers.js'

const { server, write, doomCommit, stored, idle, untilSleeping } = await notesDatabase()
const tenant = (name) => ({ settings: { 'app.tenant': name } })
const whose = async (db) => (await db.one(`SELECT current_setting('app.tenant', true) AS name`)).name
const noRequest = new AsyncResource('no request')
const fail = (db) => () => write(db).then(() => Promise.reject(new Error('no')))

test('a throw rolls back although next() does not reject, and onError runs once, after the rollback', async (t) => {
  const db = server.open(t, { max: 1 })
  const seen: unknown[] = []
  const app = new Hono()
    .use(session(db), transactional(db))
    .use(async (c, next) => {
      await next()
      seen.push([c.error?.message, c.res.status])
    })
    .get('/', fail(db))
    .onError(async (error, c) => {
      seen.push([error.message, db.session!.inTransaction])
      await write(db, 'audit')
      return c.redirect('/sorry')
    })
  assert.equal((await app.request('/')).status, 302)
  assert.deepEqual(seen, [
    ['no', 500],
    ['no', false],
  ])
  assert.deepEqual(await stored(), ['audit'])
})

test('an HTTPException keeps its answer, and the headers that were set for it', async (t) => {
  const db = server.open(t)
  const app = new Hono().use(session(db)).get('/', transactional(db), async (c) => {
    await write(db)
    c.header('Retry-After', '5')
    throw new HTTPException(429, { message: 'slow down' })
  })
  const response = await app.request('/')
  assert.deepEqual(
    [response.status, await response.text(), response.headers.get('retry-after')],
    [429, 'slow down', '5'],
  )
  assert.deepEqual(await stored(), [])
})

test('a thrown value that is no Error rolls back, and reaches onError', async (t) => {
  const db = server.open(t)
  const app = new Hono()
    .use(session(db))
    .get('/', transactional(db), () => write(db).then(() => Promise.reject('text')))
    .onError((error, c) => c.text(String(error.cause)))
  const response = await app.request('/')
  assert.deepEqual([response.status, await response.text(), await stored()], [500, 'text', []])
})

test("a sub-app's onError runs inside the transaction, which still rolls back", async (t) => {
  const db = server.open(t)
  const notes = new Hono().get('/', transactional(db), fail(db)).onError(async (_error, c) => {
    await write(db, 'audit')
    return c.redirect('/sorry')
  })
  const app = new Hono()
    .use(session(db))
    .route('/', notes)
    .onError(() => assert.fail('it has been handled'))
  assert.equal((await app.request('/')).status, 302)
  assert.deepEqual(await stored(), [])
})

test("a sub-app's onError that sets no status does not send the handler's 201", async (t) => {
  const db = server.open(t)
  const notes = new Hono()
    .get('/', transactional(db), (c) => (c.status(201), fail(db)()))
    .onError((_error, c) => c.text('sorry'))
  assert.equal((await new Hono().use(session(db)).route('/', notes).request('/')).status, 500)
})

test("a handler's own answer from a lost context commits", async (t) => {
  const db = server.open(t)
  const app = new Hono().use(session(db), transactional(db), async (c) => {
    await write(db)
    await noRequest.runInAsyncScope(() => setImmediate().then(() => (c.res = c.text('made', 201))))
  })
  assert.deepEqual([(await app.request('/')).status, await stored()], [201, ['note']])
})

test("a failed COMMIT in a sub-app reaches that app's onError", async (t) => {
  const db = server.open(t)
  const notes = new Hono()
    .get('/', transactional(db), (c) => doomCommit(db).then(() => c.text('made')))
    .onError((error: any, c) => c.text(error.code, 409))
  const response = await new Hono().use(session(db)).route('/', notes).request('/')
  assert.deepEqual([response.status, await response.text()], [409, '23505'])
})

for (const cause of ['a failed COMMIT', 'a middleware that throws after the handler']) {
  test(`after ${cause} only the cookies from before the transaction are left`, async (t) => {
    const db = server.open(t)
    const app = new Hono()
      .use(session(db), (c, next) => (setCookie(c, 'before', '1'), next()), transactional(db))
      .use((_c, next) => next().then(() => assert.equal(cause, 'a failed COMMIT')))
      .get('/', async (c) => {
        await doomCommit(db)
        setCookie(c, 'login', '1')
        return c.redirect('/made')
      })
    const { status, headers } = await app.request('/')
    assert.deepEqual(
      [status, headers.getSetCookie(), headers.get('location')],
      [500, ['before=1; Path=/'], null],
    )
  })
}

for (const place of [0, 1, 2]) {
  const where = ['before the session', 'before the transaction', 'inside the transaction'][place]
  const around = (db, middleware) => [session(db), transactional(db)].toSpliced(place, 0, middleware) as [any]

  test(`a timeout ${where} cancels the statement and rolls back`, async (t) => {
    const db = server.open(t)
    const errors: unknown[] = []
    t.mock.timers.enable({ apis: ['setTimeout'] })
    const app = new Hono()
      .use(...around(db, timeout(1000)))
      .get('/', async (c) => {
        await write(db)
        await db.query('SELECT pg_sleep(60)').catch(() => {})
        return c.text('made', 201)
      })
      .onError((error, c) => (errors.push(error.message), c.text('late', 504)))
    const response = app.request('/')
    await untilSleeping(1)
    t.mock.timers.tick(1000)
    t.mock.timers.reset()
    assert.equal((await response).status, 504)
    await untilSleeping(0)
    await idle(db)
    assert.deepEqual([await stored(), errors], [[], ['Gateway Timeout']])
  })

  test(`somebody else's redirect ${where} commits nothing of a handler that is at work`, async (t) => {
    const db = server.open(t)
    const [written, resume, done] = [deferred(), deferred(), deferred()]
    const impatient = (c, next) => Promise.race([next(), written.promise.then(() => c.redirect('/wait'))])
    const app = new Hono().use(...around(db, impatient)).get('/', async (c) => {
      await write(db)
      written.resolve()
      await resume.promise
      done.resolve()
      return c.text('made', 201)
    })
    assert.equal((await app.request('/')).status, place === 2 ? 500 : 302)
    resume.resolve()
    await done.promise
    await idle(db)
    assert.deepEqual(await stored(), [])
  })
}

test('a handler that throws just after a middleware has answered for it commits nothing', async (t) => {
  const db = server.open(t)
  const written = deferred()
  const app = new Hono()
    .use(session(db), transactional(db))
    .use((c, next) => Promise.race([next(), written.promise.then(() => c.text('cached'))]))
    .get('/', async () => {
      await write(db).then(() => written.resolve())
      await setImmediate()
      throw new Error('no')
    })
  assert.deepEqual([(await app.request('/')).status, await stored()], [500, []])
})

test('streamSSE runs in the transaction as the tenant, and commits before the stream closes', async (t) => {
  const db = server.open(t)
  const app = new Hono().use(
    session(db),
    runAs(db, () => tenant('a')),
  )
  app.get('/', transactional(db), (c) =>
    streamSSE(c, async (events) => {
      for (const note of ['1', '2']) {
        await write(db, note)
        await events.writeSSE({ data: await whose(db) })
      }
    }),
  )
  assert.equal(await (await app.request('/')).text(), 'data: a\n\ndata: a\n\n')
  assert.deepEqual(await stored(), ['1', '2'])
})

test("Hono's stream helper hides a throw, so the work before it commits, unless it joined the transaction", async (t) => {
  const db = server.open(t)
  const app = new Hono()
    .use(session(db), transactional(db))
    .get('/hidden', (c) => stream(c, fail(db)))
    .get('/joined', (c) => stream(c, db.transaction(fail(db))))
  await assert.rejects((await app.request('/joined')).text())
  assert.deepEqual(await stored(), [])
  await (await app.request('/hidden')).text()
  assert.deepEqual(await stored(), ['note'])
})

test('compress, etag and bodyLimit work around a transaction', async (t) => {
  const db = server.open(t)
  const LONG = 'long '.repeat(1000)
  const app = new Hono()
    .use(session(db), bodyLimit({ maxSize: 100 }), compress(), etag(), transactional(db))
    .post('/', async (c) => write(db, await c.req.text()).then(() => c.text(LONG)))
  const { request } = await serveFetch(t, app.fetch)
  const reply = await request({
    body: 'note',
    headers: { 'accept-encoding': 'gzip', 'transfer-encoding': 'chunked' },
  })
  assert.deepEqual([reply.headers['content-encoding'], reply.text, await stored()], ['gzip', LONG, ['note']])
})

test('earlier middleware goes on with its own identity', async (t) => {
  const db = server.open(t)
  const app = new Hono()
    .use(session(db), async (c, next) => {
      await next()
      c.header('X-Later', (await whose(db)) || 'nobody')
    })
    .use(runAs(db, (c) => tenant(c.req.query('as'))))
    .get('/', async (c) => c.text(await whose(db)))
  const response = await app.request('/?as=a')
  assert.deepEqual([await response.text(), response.headers.get('x-later')], ['a', 'nobody'])
})

test('an app that a fetch session wraps uses that session', async (t) => {
  const db = server.open(t)
  const app = new Hono().get('/', transactional(db), async (c) => c.text(await whose(db)))
  const response = await forFetch.session(
    db,
    (request) => app.fetch(request),
    tenant('a'),
  )(new Request('http://test/'))
  assert.equal(await response.text(), 'a')
})

test('one Request that is given twice at once gets two transactions', async (t) => {
  const db = server.open(t)
  const app = new Hono().use(session(db), transactional(db))
  app.get('/', async (c) => c.json(await db.one('SELECT txid_current()')))
  const request = new Request('http://test/')
  const [one, two] = await Promise.all([1, 2].map(async () => (await app.fetch(request)).json()))
  assert.notDeepEqual(one, two)
})

test('the streamed answer to HEAD is cancelled, so that its session ends', async (t) => {
  const db = server.open(t)
  let isCancelled = false
  const body = new ReadableStream({ cancel: () => void (isCancelled = true) })
  await new Hono()
    .use(session(db))
    .get('/', (c) => c.body(body))
    .request('/', { method: 'HEAD' })
  await until(() => isCancelled)
})

test("it warns when it cannot reach Hono's handlers", async (t) => {
  const db = server.open(t)
  const warned = once(process, 'warning')
  const c = { req: { raw: new Request('http://test/') } }
  await session(db)(c as never, async () => {})
  assert.match((await warned)[0].message, /version of Hono/)
})
