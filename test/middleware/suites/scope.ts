import assert from 'node:assert/strict'
import { AsyncLocalStorage } from 'node:async_hooks'
import { Readable } from 'node:stream'
import { describe, test } from 'node:test'
import expressSession from 'express-session'
import { deferred, until } from '../../support/wait.js'
import { type App, type Connect, type Framework, type Link, needsNodeResponse } from '../adapter.js'
import { as, byHeader, callbackClient, fromNowhere, losesContext, tenantOf } from '../foreign.js'
import type { Notes } from '../notes.js'

/** That a request owns its scope, and what `runAs` promises, on every framework. */
export function scopeSuite(framework: Framework, notes: Notes) {
  const { name, serve } = framework
  const { server, write, doomCommit, stored } = notes
  const onNode = needsNodeResponse(framework)
  const inChain = { skip: framework.lacksMiddleware && 'the framework has no middleware' }

  /** What a plain handler answers to tenant A, and then to tenant B. */
  async function answers(t, app: Omit<App, 'handler'>, handler?: App['handler']) {
    handler ??= async (x) => x.send(await tenantOf(app.db))
    const { request } = await serve(t, { ...app, handler })
    return [(await request(as('A'))).text, (await request(as('B'))).text]
  }

  describe(`a request's scope on ${name}`, () => {
    test(
      "middleware ahead of the session does not run in another request's scope",
      { skip: inChain.skip || (/Nest/.test(name) && 'its session comes ahead of all middleware') },
      async (t) => {
        const db = server.open(t)
        const client = callbackClient(t, server)
        const seen: unknown[] = []
        // The client's socket is opened by tenant A's handler, and then carries tenant B's request.
        const carrier: Connect = (req, res, next) =>
          req.headers.tenant === 'A' ? next() : client.middleware(req, res, next)
        const note: Connect = (_req, _res, next) => (seen.push(db.session?.identity), next())
        const handler = async (x) => {
          await new Promise<void>(client.call)
          x.send(await tenantOf(db))
        }
        assert.deepEqual(await answers(t, { db, first: [carrier, note], session: byHeader }, handler), [
          'A',
          'B',
        ])
        assert.deepEqual(seen, [undefined, undefined])
      },
    )

    for (const kind of ["another request's context", 'a lost context']) {
      const carrier = (t) => (kind === 'a lost context' ? losesContext : callbackClient(t, server).middleware)

      test(`a handler, plain or transactional, keeps its tenant when it is called in ${kind}`, async (t) => {
        const db = server.open(t)
        for (const transaction of [undefined, {}]) {
          assert.deepEqual(await answers(t, { db, session: byHeader, before: [carrier(t)], transaction }), [
            'A',
            'B',
          ])
        }
      })

      test(`middleware, runAs and a second session keep their request when called in ${kind}`, async (t) => {
        const db = server.open(t)
        const seen: unknown[] = []
        const note: Connect = (_req, _res, next) => (seen.push(db.session?.identity.group), next())
        const runAs = (req) => ({
          settings: { 'app.tenant': `${db.session!.identity.group}${req.headers.tenant}` },
        })
        const before = [
          carrier(t),
          note,
          carrier(t),
          { session: undefined },
          carrier(t),
          { runAs },
          carrier(t),
        ]
        const session = ({ headers }) => ({ group: headers.tenant.toLowerCase() })
        assert.deepEqual(await answers(t, { db, session, before }), ['aA', 'bB'])
        assert.deepEqual(seen, ['a', 'b'])
      })

      test(`an error handler keeps its tenant when the error comes in ${kind}`, async (t) => {
        const db = server.open(t)
        const carry = carrier(t)
        const fail: Connect = (req, res, next) => carry(req, res, () => next(new Error('no')))
        const onError = async (_error, x) => x.send(await tenantOf(db))
        assert.deepEqual(await answers(t, { db, session: byHeader, before: [fail], onError }), ['A', 'B'])
      })
    }

    test('an older context of the same request does not take the tenant away', async (t) => {
      const db = server.open(t)
      const { middleware } = callbackClient(t, server)
      const before = [middleware, { runAs: byHeader }, middleware]
      assert.deepEqual(await answers(t, { db, before }), ['A', 'B'])
    })

    test("a first session that is called in another request's context inherits nothing", async (t) => {
      const db = server.open(t)
      const { middleware } = callbackClient(t, server)
      const app = await serve(t, {
        db,
        first: [(req, res, next) => (req.url === '/late' ? middleware(req, res, next) : next())],
        session: (req) => (req.headers.tenant ? byHeader(req) : {}),
        before: [middleware],
        handler: async (x) => x.send(await tenantOf(db)),
      })
      assert.equal((await app.request(as('A'))).text, 'A')
      assert.equal((await app.request({ path: '/late' })).text, 'nobody')
    })

    test("a request never joins another's transaction", async (t) => {
      const db = server.open(t)
      const { call, middleware } = callbackClient(t, server)
      const [connected, answered] = [deferred(), deferred()]
      const app = await serve(t, {
        db,
        before: [(req, res, next) => (req.url === '/b' ? middleware(req, res, next) : next())],
        transaction: {},
        async handler(x) {
          await write(db, x.req.url)
          if (x.req.url === '/a') await (call(connected.resolve), answered.promise)
          x.status(x.req.url === '/a' ? 422 : 201)
          x.send('done')
        },
      })
      const a = app.request({ path: '/a' })
      await connected.promise
      assert.equal((await app.request({ path: '/b' })).status, 201)
      answered.resolve()
      await a
      assert.deepEqual(await stored(), ['/b'])
    })

    test('a db.run stays in force if next is called in its context, or bound to it', inChain, async (t) => {
      const db = server.open(t)
      const plain: Connect = (req, _res, next) => void db.run(() => next(), byHeader(req))
      const bound: Connect = (req, _res, next) =>
        void db.run(() => fromNowhere(db.session!.bind(next)), byHeader(req))
      for (const link of [plain, bound]) {
        assert.deepEqual(await answers(t, { db, before: [link, losesContext] }), ['A', 'B'])
      }
    })

    test("another library's context is left as the middleware made it", inChain, async (t) => {
      const db = server.open(t)
      const user = new AsyncLocalStorage()
      t.after(() => user.disable())
      const logIn: Connect = (_req, _res, next) => fromNowhere(() => user.run('ann', next))
      const handler = async (x) => x.send(`${user.getStore()} of ${await tenantOf(db)}`)
      assert.deepEqual(await answers(t, { db, session: byHeader, before: [logIn] }, handler), [
        'ann of A',
        'ann of B',
      ])
    })
  })

  describe(`runAs on ${name}`, () => {
    test('the login queries in the session, whose cap, stats and settings the tenant keeps', async (t) => {
      const db = server.open(t)
      const app = await serve(t, {
        db,
        session: { name: 'mine', maxConcurrency: 1, settings: { 'app.kept': 'yes' } },
        before: [
          { runAs: async () => ({ settings: { 'app.tenant': `after ${await tenantOf(db)}` }, group: 'g' }) },
        ],
        async handler(x) {
          const [tenant] = await Promise.all([tenantOf(db), tenantOf(db)])
          const { name, stats, identity } = db.session!
          x.send([tenant, name, stats.statements, stats.peakConnections, identity])
        },
      })
      const identity = { settings: { 'app.kept': 'yes', 'app.tenant': 'after nobody' }, group: 'g' }
      assert.deepEqual(JSON.parse((await app.request()).text), ['after nobody', 'mine', 3, 1, identity])
    })

    test("the session's deadline still holds", async (t) => {
      const db = server.open(t)
      const handler = () => db.query('SELECT pg_sleep(30)')
      const app = await serve(t, {
        db,
        session: { timeoutMillis: 100 },
        before: [{ runAs: byHeader }],
        handler,
      })
      assert.equal((await app.request(as('A'))).status, 504)
    })

    test('{} changes nothing, and a second session starts from the identity in force', async (t) => {
      const db = server.open(t)
      const before: Link[] = [
        { runAs: (req) => ({ ...byHeader(req), group: 'g' }) },
        { runAs: () => ({}) },
        { session: { settings: { 'app.more': 'yes' } } },
      ]
      const [a] = await answers(t, { db, before }, (x) => x.send(db.session!.identity))
      assert.deepEqual(JSON.parse(a), { settings: { 'app.tenant': 'A', 'app.more': 'yes' }, group: 'g' })
    })

    test('no identity, a bad one or a rejection fails the request', inChain, async (t) => {
      const db = server.open(t)
      const cases = [
        [() => undefined, /TypeError.*gave no identity/],
        [async () => null, /TypeError.*runAs/],
        [() => ({ setings: {} }), /TypeError.*"setings"/],
        [() => ({ settings: { 'app.tenant': undefined } }), /TypeError.*"app.tenant"/],
        [() => Promise.reject(new Error('who?')), /who\?/],
        [() => Promise.reject(), /The request failed/],
      ] as const
      for (const [runAs, expected] of cases) {
        const app = await serve(t, { db, before: [{ runAs }], handler: (x) => x.send('ran') })
        assert.equal((await app.request()).status, 500)
        assert.match(String(app.errors[0]), expected)
      }
    })

    test('a streamed body is produced as the tenant', async (t) => {
      const db = server.open(t)
      async function* rows() {
        for (let i = 0; i < 2; i++) yield await tenantOf(db)
      }
      const handler = (x) => x.stream(Readable.from(rows()))
      assert.deepEqual(await answers(t, { db, before: [{ runAs: byHeader }] }, handler), ['AA', 'BB'])
    })

    const MOUNTINGS: Record<string, [saves: string, (store: Link) => Partial<App>]> = {
      "before the tenant's only session": ['nobody', (store) => ({ first: [store], session: byHeader })],
      "before the tenant's second session": [
        'nobody',
        (store) => ({ before: [store, { session: byHeader }] }),
      ],
      'before runAs': ['nobody', (store) => ({ before: [store, { runAs: byHeader }] })],
      'after runAs': ['B', (store) => ({ before: [{ runAs: byHeader }, store] })],
    }
    for (const [where, [expected, mount]] of Object.entries(MOUNTINGS)) {
      test(
        `a session store mounted ${where} saves as ${expected}, after a failure too`,
        onNode,
        async (t) => {
          const db = server.open(t, { max: 1 })
          const { call } = callbackClient(t, server)
          await db.run(() => new Promise<void>(call), { settings: { 'app.tenant': 'A' } })
          const saves: string[] = []
          const store = new expressSession.MemoryStore()
          store.set = (_id, _data, done) =>
            void tenantOf(db).then((tenant) => (saves.push(tenant), done()), done)
          const app = await serve(t, {
            db,
            ...mount(expressSession({ store, secret: 'test', resave: false, saveUninitialized: true })),
            transaction: {},
            async handler(x) {
              if (x.req.url === '/throw') throw new Error('no')
              if (x.req.url === '/doomed') await doomCommit(db)
              await new Promise<void>((resolve) => call(() => resolve(x.send('ok'))))
            },
            onError: (_error, x) => new Promise<void>((resolve) => call(() => resolve(x.send('sorry')))),
          })
          for (const path of ['/', '/throw', '/doomed']) await app.request(as('B', path))
          await until(() => saves.length === 3)
          assert.deepEqual(saves, [expected, expected, expected])
        },
      )
    }
  })
}
