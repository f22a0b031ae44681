import assert from 'node:assert/strict'
import http from 'node:http'
import { PassThrough, Readable } from 'node:stream'
import { test } from 'node:test'
import Router from '@koa/router'
import Koa from 'koa'
import Koa2 from 'koa2'
import { session, transactional } from 'pg-ambient/koa'
import { as, byHeader, callbackClient, tenantOf } from './foreign.js'
import { notesDatabase } from './notes.js'
import { listen } from './adapter.js'

const { server, write, stored, idle } = await notesDatabase()

async function serveOn(Version: typeof Koa, t, ...middleware: Koa.Middleware[]) {
  const errors: unknown[] = []
  const app = new Version().on('error', (error) => errors.push(error))
  for (const one of middleware) app.use(one)
  return { errors, ...(await listen(t, http.createServer(app.callback()))) }
}
const serve = serveOn.bind(null, Koa)

test('earlier middleware resumes after COMMIT, outside the transaction', async (t) => {
  const db = server.open(t, { max: 1 })
  const app = await serve(
    t,
    session(db),
    async (ctx, next) => {
      await next()
      ctx.body = [db.session!.inTransaction, await stored()]
    },
    transactional(db),
    (ctx) => write(db).then(() => (ctx.status = 201)),
  )
  const reply = await app.request()
  assert.deepEqual([reply.status, reply.text], [201, '[false,["note"]]'])
})

test("a request that nothing answers is Koa's 404, and rolls back", async (t) => {
  const db = server.open(t)
  const app = await serve(t, session(db), transactional(db), () => write(db))
  assert.equal((await app.request()).status, 404)
  assert.deepEqual(await stored(), [])
})

for (const [kind, wrap] of Object.entries({ ReadableStream: (s) => s, Response: (s) => new Response(s) })) {
  test(`a ${kind} body is produced in the transaction`, async (t) => {
    const db = server.open(t, { max: 1 })
    const app = await serve(t, session(db), transactional(db), (ctx) => {
      const notes = ['a', ctx.path === '/doomed' ? 'a' : 'b']
      async function pull(controller) {
        const note = notes.shift()
        if (!note) return controller.close()
        await write(db, note)
        controller.enqueue(Buffer.from(note))
      }
      ctx.body = wrap(new ReadableStream({ pull }, { highWaterMark: 0 }))
    })
    assert.equal((await app.request({ path: '/doomed' })).complete, false)
    assert.deepEqual(await stored(), [])
    assert.equal((await app.request()).text, 'ab')
    assert.deepEqual(await stored(), ['a', 'b'])
  })
}

test('a deadline before the first chunk of a stream is a 504', async (t) => {
  const db = server.open(t)
  const app = await serve(t, session(db), transactional(db, { timeoutMillis: 50 }), (ctx) => {
    ctx.body = new Readable({ read() {} })
  })
  const reply = await app.request()
  assert.deepEqual([reply.status, reply.complete], [504, true])
})

const BREAKS: Record<string, [chunks: string[], error: Error | undefined]> = {
  'fails before its first chunk': [[], new Error('broken')],
  'fails halfway': [['first'], new Error('broken')],
  'is destroyed halfway': [['first'], undefined],
}

/** As compressing middleware does. */
const repipe: Koa.Middleware = (ctx, next) => next().then(() => (ctx.body = ctx.body.pipe(new PassThrough())))

for (const [name, Version] of Object.entries({ 'Koa 2': Koa2, 'Koa 3': Koa })) {
  for (const [breaks, [chunks, error]] of Object.entries(BREAKS)) {
    for (const earlier of [[], [repipe]]) {
      const behind = earlier.length > 0 ? ' behind a bare pipe' : ''
      test(`on ${name}, a body that ${breaks}${behind} rolls back whatever commitIf says`, async (t) => {
        const db = server.open(t)
        const transaction = transactional(db, { commitIf: () => true })
        const app = await serveOn(Version, t, session(db), ...earlier, transaction, (ctx) => {
          const left = [...chunks]
          const next = (body) => (left.length > 0 ? body.push(left.shift()) : body.destroy(error))
          const body = new Readable({ read: () => void write(db, `${left}`).then(() => next(body)) })
          ctx.body = body
        })
        const { status, complete } = await app.request()
        assert.ok(status === 500 || !complete)
        await idle(db)
        assert.deepEqual(await stored(), [])
      })
    }
  }

  test(`on ${name}, a streamed body that HEAD or earlier middleware drops is no failure`, async (t) => {
    const db = server.open(t)
    const replace = (ctx, next) => next().then(() => ctx.method === 'HEAD' || (ctx.body = 'cached'))
    const app = await serveOn(Version, t, session(db), replace, transactional(db), async (ctx) => {
      await write(db, ctx.method)
      ctx.body = new Readable({ read() {} })
    })
    assert.equal((await app.request({ method: 'HEAD' })).status, 200)
    assert.equal((await app.request()).text, 'cached')
    assert.deepEqual([await stored(), app.errors], [['HEAD', 'POST'], []])
  })
}

test('earlier middleware that waits for a lock of a streamed body does not hang', async (t) => {
  const db = server.open(t, {}, { acquireTimeoutMillis: 1000 })
  const waitForLock = (_ctx, next) => next().then(() => db.query('SELECT pg_advisory_xact_lock(1)'))
  const app = await serve(t, session(db), waitForLock, transactional(db), async (ctx) => {
    await write(db)
    await db.query('SELECT pg_advisory_xact_lock(1)')
    ctx.body = Readable.from(['a'])
  })
  assert.equal((await app.request()).status, 500)
  assert.match(String(app.errors[0]), /nothing read the streamed body/)
  assert.deepEqual(await stored(), [])
})

test('a route keeps its tenant after a foreign callback, in a router that is hidden in a function', async (t) => {
  const db = server.open(t)
  const { call } = callbackClient(t, server)
  const foreign = (_ctx, next) => new Promise((resolve) => call(() => resolve(next())))
  const inner = new Router()
    .param('id', (_id, ctx, next) => foreign(ctx, next))
    .post('/:id', foreign, async (ctx) => (ctx.body = await tenantOf(db)))
  const routes = new Router().use(foreign).use(inner.routes()).routes()
  const app = await serve(t, session(db, byHeader), (ctx, next) => routes(ctx as never, next))
  for (const tenant of 'AB') assert.equal((await app.request(as(tenant, '/1'))).text, tenant)
})
