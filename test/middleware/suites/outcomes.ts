import assert from 'node:assert/strict'
import { AsyncResource } from 'node:async_hooks'
import { once } from 'node:events'
import { Readable } from 'node:stream'
import { describe, test } from 'node:test'
import { SEND } from '../../support/database.js'
import { deferred, until } from '../../support/wait.js'
import { type Connect, type Framework, needsNodeResponse } from '../adapter.js'
import { callbackClient, fromNowhere } from '../foreign.js'
import type { Notes } from '../notes.js'

/** A timeout whose moment the test chooses. `fire` runs in the context that its timer would have. */
export function manualTimeout(expire: Connect) {
  const timeout = {
    fire() {},
    middleware(req, res, next) {
      timeout.fire = AsyncResource.bind(() => void (res.headersSent || expire(req, res, next)))
      next()
    },
  }
  return timeout
}

export const TIMEOUTS: Record<string, Connect> = {
  'passes an error on': (_req, _res, next) => next(Object.assign(new Error('timeout'), { status: 503 })),
  'answers 503': (_req, res) => res.writeHead(503).end(),
  redirects: (_req, res) => res.writeHead(302, { Location: '/sorry' }).end(),
}

/** That `transactional` tells the truth and does not hang when others have a hand in the response. */
export function outcomeSuite(framework: Framework, notes: Notes) {
  const { name, serve } = framework
  const { server, write, doomCommit, stored, idle, untilSleeping } = notes
  const onNode = needsNodeResponse(framework)
  const transaction = {}
  const cancels = { skip: SEND === 'custom' && 'a bare function source cannot cancel' }
  const cancelsOnNode = { skip: onNode.skip || cancels.skip }

  describe(`outcomes on ${name}`, () => {
    for (const place of ['first', 'before']) {
      for (const [kind, expire] of Object.entries(TIMEOUTS)) {
        test(
          `a timeout mounted ${place} that ${kind} commits nothing, and cancels the statement`,
          cancelsOnNode,
          async (t) => {
            const db = server.open(t)
            const timeout = manualTimeout(expire)
            const app = await serve(t, {
              db,
              transaction,
              [place]: [timeout.middleware],
              async handler(x) {
                await write(db, 'first half')
                await db.query('SELECT pg_sleep(60)')
                x.send('made')
              },
              onError: (_error, x) => x.res.headersSent || x.redirect('/sorry'),
            })
            const call = app.start()
            await untilSleeping(1)
            timeout.fire()
            const reply = await call.reply
            assert.ok(reply.complete && [302, 500, 503].includes(reply.status), `got ${reply.status}`)
            if (kind === 'answers 503') assert.equal(reply.status, 503)
            await untilSleeping(0)
            await idle(db)
            assert.deepEqual(await stored(), [])
          },
        )
      }
    }

    test("the handler's own answer commits from a lost, an older or another request's context", async (t) => {
      const db = server.open(t)
      const { call, middleware } = callbackClient(t, server)
      const app = await serve(t, {
        db,
        before: [middleware],
        transaction,
        async handler(x) {
          await write(db, x.req.url)
          const carry = x.req.url === '/lost' ? fromNowhere : call
          await new Promise<void>((resolve) => carry(() => resolve(x.send('made'))))
        },
      })
      const paths = ['/older', '/foreign', '/lost']
      for (const path of paths) assert.equal((await app.request({ path })).text, 'made')
      assert.deepEqual(await stored(), paths.sort())
    })

    test(
      'it commits too if the handler then has more to do, or waits for the response',
      onNode,
      async (t) => {
        const db = server.open(t)
        const app = await serve(t, {
          db,
          transaction,
          async handler(x) {
            const res = x.raw()
            await write(db, `${x.req.url} 1`)
            await new Promise((resolve) => fromNowhere(() => resolve(res.end('made'))))
            if (x.req.url === '/waits') return once(res, 'finish')
            await server.admin('SELECT pg_sleep(0.02)')
            await write(db, '/more 2')
          },
        })
        for (const path of ['/more', '/waits']) assert.equal((await app.request({ path })).text, 'made')
        assert.deepEqual(await stored(), ['/more 1', '/more 2', '/waits 1'])
      },
    )

    test("a client that leaves has its handler's running statement cancelled", cancels, async (t) => {
      const db = server.open(t)
      const app = await serve(t, { db, transaction, handler: () => db.query('SELECT pg_sleep(60)') })
      const call = app.start()
      await untilSleeping(1)
      call.leave()
      await untilSleeping(0)
      assert.equal((await until(() => app.errors[0])).name, 'AbortError')
    })

    test(
      'an error or a refusal does not wait for a statement that the handler left running',
      cancels,
      async (t) => {
        const db = server.open(t)
        const app = await serve(t, {
          db,
          transaction,
          async handler(x) {
            db.query('SELECT pg_sleep(60)').catch(() => {})
            await untilSleeping(1)
            if (x.req.url === '/throw') throw new Error('gave up')
            x.status(422)
            x.send('no')
          },
        })
        for (const [path, status] of Object.entries({ '/throw': 500, '/refuse': 422 })) {
          assert.equal((await app.request({ path })).status, status)
          await untilSleeping(0)
        }
        assert.deepEqual(app.errors.map(String), ['Error: gave up'])
      },
    )

    test('a rollback hook that is slow is still awaited', async (t) => {
      const db = server.open(t)
      const app = await serve(t, {
        db,
        transaction,
        handler() {
          db.afterRollback(() => db.query('SELECT pg_sleep(0.3)').then(() => write(db, 'undone')))
          throw new Error('no')
        },
      })
      await app.request()
      assert.deepEqual(await stored(), ['undone'])
    })

    test('fetch sees the cut in a streamed body, on a connection that was to close anyway', async (t) => {
      const db = server.open(t)
      const begun = deferred()
      async function* rows() {
        yield 'first'
        await begun.promise
        await doomCommit(db)
      }
      const app = await serve(t, {
        db,
        transaction,
        handler: (x) => (x.header('Connection', 'close'), x.stream(Readable.from(rows()))),
      })
      const response = await fetch(`http://127.0.0.1:${app.port}/`, { method: 'POST' })
      begun.resolve()
      await assert.rejects(response.text())
    })

    test('the session ends once a failed COMMIT has broken the response off', onNode, async (t) => {
      const db = server.open(t)
      const begun = deferred()
      let signal
      const app = await serve(t, {
        db,
        session: { timeoutMillis: 600_000 },
        transaction,
        async handler(x) {
          signal = db.session!.signal
          x.raw().write('first')
          await begun.promise
          await doomCommit(db)
          x.res.end()
        },
        onError() {},
      })
      const call = app.start()
      await call.head
      begun.resolve()
      assert.equal((await call.reply).complete, false)
      await db.end({ timeoutMillis: 10_000 })
      assert.equal(signal.aborted, false)
    })

    test('a retry inside transactional is ignored with a warning', async (t) => {
      const db = server.open(t)
      const warn = t.mock.method(process, 'emitWarning', () => {})
      // The warning comes once for each place in a program, so each framework needs a place of its own.
      const retry = (0, eval)(
        `(db) => db.runTransaction(() => {}, { retry: 2 })\n//# sourceURL=/${encodeURI(name)}.js`,
      )
      const app = await serve(t, { db, transaction, handler: (x) => retry(db).then(() => x.send('ok')) })
      assert.equal((await app.request()).text, 'ok')
      assert.deepEqual(
        warn.mock.calls.map((call) => (call.arguments[1] as any).code),
        ['RETRY_IGNORED'],
      )
    })
  })
}
