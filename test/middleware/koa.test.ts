import assert from 'node:assert/strict'
import http from 'node:http'
import { Readable } from 'node:stream'
import { test } from 'node:test'
import Koa from 'koa'
import { session, transactional } from 'pg-ambient/koa'
import { notesDatabase } from './notes.js'
import { listen } from './servers.js'

const { server, write, stored } = await notesDatabase()

function serve(t, ...middleware: Koa.Middleware[]) {
  const app = Object.assign(new Koa(), { silent: true })
  for (const one of middleware) app.use(one)
  return listen(t, http.createServer(app.callback()))
}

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
