import assert from 'node:assert/strict'
import { AsyncResource } from 'node:async_hooks'
import { Readable } from 'node:stream'
import { describe, test } from 'node:test'
import {
  BadGatewayException,
  Catch,
  Header,
  HttpCode,
  Injectable,
  Next,
  Post,
  Redirect,
  Res,
  Scope,
  Sse,
  StreamableFile,
  UnprocessableEntityException,
  UseFilters,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common'
import { APP_INTERCEPTOR } from '@nestjs/core'
import { AmbientModule, Transactional } from 'pg-ambient/nest'
import { catchError, defer, from, NEVER, Observable, of, throwError, timeout } from 'rxjs'
import { notesDatabase } from '../middleware/notes.js'
import { deferred, until } from '../support/wait.js'
import {
  ADAPTERS,
  controller,
  createApp,
  defineClass,
  defineModule,
  type Member,
  param,
  recordingFilter,
  serveApp,
} from './nest-app.js'

const { server, write, doomCommit, stored, idle, untilSleeping } = await notesDatabase()
const tenant = (name) => ({ settings: { 'app.tenant': name } })
const whose = async (db) =>
  (await db.one(`SELECT current_setting('app.tenant', true) AS name`)).name || 'nobody'
const piping = (...operators: [any]) => ({ intercept: (_context, next) => next.handle().pipe(...operators) })
const noRequest = new AsyncResource('no request')

for (const [platform, adapter] of Object.entries(ADAPTERS)) {
  /** An app with one route, whose requests run as the tenant `a`. */
  async function serve(
    t,
    db,
    route: Member,
    { providers = [], runAs = () => tenant('a'), configure }: any = {},
  ) {
    const root = defineModule(
      { imports: [AmbientModule.forRoot({ db, runAs })], controllers: [controller({ route })], providers },
      configure && { configure: [configure] },
    )
    const app = await createApp(root, adapter())
    const errors: any[] = []
    app.useGlobalFilters(recordingFilter(app, errors))
    return { errors, ...(await serveApp(t, app)) }
  }

  describe(`a route of Nest on ${platform}`, () => {
    for (const order of ['above', 'below']) {
      test(`keeps its other decorators with @Transactional ${order} them`, async (t) => {
        const db = server.open(t)
        const others = [Post('notes'), HttpCode(202), Header('X-Made', 'yes')]
        const decorators = order === 'above' ? [Transactional(), ...others] : [...others, Transactional()]
        const app = await serve(t, db, [...decorators, () => write(db).then(() => db.session!.inTransaction)])
        const { status, text, headers } = await app.request({ path: '/notes' })
        assert.deepEqual([status, text, headers['x-made'], await stored()], [202, 'true', 'yes', ['note']])
      })
    }

    const ANSWERS: Record<string, (work: () => Promise<unknown>) => Member> = {
      'a returned value': (work) => [() => work().then(() => ({ made: true }))],
      'an Observable': (work) => [() => defer(() => work().then(() => 'made'))],
      '@Res()': (work) => [param(0, Res()), (res) => work().then(() => void res.send('made'))],
      '@Redirect': (work) => [Redirect('/made'), () => work().then(() => {})],
      'a StreamableFile': (work) => [() => work().then(() => new StreamableFile(Buffer.from('made')))],
    }
    for (const [kind, answer] of Object.entries(ANSWERS)) {
      for (const scope of [Scope.DEFAULT, Scope.REQUEST]) {
        test(`gives a failed COMMIT after ${kind} to the route's own ${Scope[scope]} filter`, async (t) => {
          const db = server.open(t)
          const filter = defineClass([Catch(), Injectable({ scope })], {
            catch: [(error, host) => void host.getArgByIndex(1).status(409).send(error.code)],
          })
          const app = await serve(t, db, [
            Post(),
            Transactional(),
            UseFilters(filter),
            ...answer(() => doomCommit(db)),
          ])
          const { status, text, headers } = await app.request()
          assert.deepEqual([status, text, headers.location, app.errors], [409, '23505', undefined, []])
        })
      }
    }

    test('rolls back a 422, whether it is thrown or set', async (t) => {
      const db = server.open(t)
      const app = await serve(t, db, [
        Post(':how'),
        Transactional(),
        param(0, Res({ passthrough: true })),
        async (res) => {
          await write(db)
          if ((res.req ?? res.request).url === '/thrown') throw new UnprocessableEntityException()
          res.status(422)
          return 'no'
        },
      ])
      for (const path of ['/thrown', '/set']) assert.equal((await app.request({ path })).status, 422)
      assert.deepEqual(await stored(), [])
    })

    for (const [kind, fallback] of [
      ['an error', undefined],
      ['a fallback', () => of('cached')],
    ] as const) {
      test(`rolls back and cancels when a global interceptor's timeout gives ${kind}`, async (t) => {
        const db = server.open(t)
        const providers = [
          { provide: APP_INTERCEPTOR, useValue: piping(timeout({ first: 1000, with: fallback as never })) },
        ]
        const slow = () => write(db).then(() => db.query('SELECT pg_sleep(60)'))
        const app = await serve(t, db, [Post(), Transactional(), slow], { providers })
        t.mock.timers.enable({ apis: ['setInterval'] })
        const reply = app.request()
        await untilSleeping(1)
        t.mock.timers.tick(1000)
        t.mock.timers.reset()
        assert.equal((await reply).status, 500)
        await untilSleeping(0)
        assert.deepEqual(await stored(), [])
      })
    }

    test('rolls back a throw that an interceptor maps to another error, or to a success', async (t) => {
      const db = server.open(t)
      const failing = () => write(db).then(() => Promise.reject(new UnprocessableEntityException()))
      for (const [mapped, status] of [
        [throwError(() => new BadGatewayException()), 502],
        [of('fine'), 422],
      ] as const) {
        const app = await serve(t, db, [
          Post(),
          Transactional(),
          UseInterceptors(piping(catchError(() => mapped))),
          failing,
        ])
        assert.equal((await app.request()).status, status)
      }
      assert.deepEqual(await stored(), [])
    })

    test('rolls back an answer that cannot be serialised, before its filter runs', async (t) => {
      const db = server.open(t, { max: 1 })
      const app = await serve(t, db, [
        Post(),
        Transactional({ commitIf: () => true }),
        () => write(db).then(() => ({ id: 1n })),
      ])
      assert.equal((await app.request()).status, 500)
      assert.deepEqual([app.errors.map(({ name }) => name), await stored()], [['TypeError'], []])
    })

    for (const last of ['last', 'first']) {
      const commits = last === 'last'
      test(`sends each @Sse event as it comes, and ${commits ? 'ends after COMMIT' : 'breaks off if COMMIT fails'}`, async (t) => {
        const db = server.open(t)
        const resume = deferred()
        async function* events() {
          await write(db, 'first')
          yield { data: await whose(db) }
          await resume.promise
          await write(db, last)
          yield { data: 'two' }
        }
        const app = await serve(t, db, [Sse(), Transactional(), () => from(events())])
        const call = app.start({ method: 'GET' })
        await until(() => call.received().includes('data: a\n'))
        assert.deepEqual(await stored(), [])
        resume.resolve()
        const { complete, text } = await call.reply
        assert.deepEqual([complete, await stored()], [commits, commits ? ['first', 'last'] : []])
        if (commits) assert.match(text, /data: two/)
      })
    }

    test('rolls back an @Sse stream that fails, or that its client leaves', async (t) => {
      const db = server.open(t)
      for (const ending of ['fails', 'is left']) {
        const resume = deferred()
        async function* events() {
          await write(db)
          yield { data: 'one' }
          await resume.promise
          throw new Error('broken')
        }
        const app = await serve(t, db, [Sse(), Transactional(), () => from(events())])
        const call = app.start({ method: 'GET' })
        await until(() => call.received().includes('one'))
        if (ending === 'fails') resume.resolve()
        else call.leave()
        assert.equal((await call.reply).complete, false)
        await idle(db)
      }
      assert.deepEqual(await stored(), [])
    })

    for (const decorators of [[], [Transactional()]]) {
      test(`reads a StreamableFile as the tenant${decorators.length ? ', in the transaction' : ''}`, async (t) => {
        const db = server.open(t)
        async function* chunks() {
          for (const _ of [1, 2]) yield `${await whose(db)} ${db.session!.inTransaction};`
        }
        const app = await serve(t, db, [
          Post(),
          ...decorators,
          () => new StreamableFile(Readable.from(chunks())),
        ])
        assert.equal((await app.request()).text, `a ${decorators.length > 0};`.repeat(2))
      })
    }

    test('calls runAs after the guards, and runs what follows as the tenant', async (t) => {
      const db = server.open(t)
      const seen: string[] = []
      const note = async (part) => void seen.push(`${part}: ${await whose(db)} ${db.session!.inTransaction}`)
      const guard = {
        canActivate: (context) => note('guard').then(() => Boolean((context.getArgByIndex(0).user = 'b'))),
      }
      const filter = defineClass([Catch()], {
        catch: [(_error, host) => note('filter').then(() => void host.getArgByIndex(1).send())],
      })
      const interceptor = { intercept: (_context, next) => note('interceptor').then(() => next.handle()) }
      const method = () => note('method').then(() => Promise.reject(new Error('no')))
      const app = await serve(
        t,
        db,
        [Post(), Transactional(), UseGuards(guard), UseFilters(filter), method],
        {
          providers: [{ provide: APP_INTERCEPTOR, useValue: interceptor }],
          runAs: (request) => note('runAs').then(() => tenant(request.user)),
          configure: (consumer) =>
            void consumer.apply((_req, _res, next) => note('middleware').then(() => next())).forRoutes('/'),
        },
      )
      await app.request()
      assert.deepEqual(seen, [
        'middleware: nobody false',
        'guard: nobody false',
        'runAs: nobody false',
        'interceptor: b true',
        'method: b true',
        'filter: b false',
      ])
    })

    test('fails the request when runAs gives nothing, and keeps the status of what it throws', async (t) => {
      const db = server.open(t)
      for (const [runAs, status] of [
        [() => undefined, 500],
        [() => Promise.reject(new UnprocessableEntityException()), 422],
      ] as const) {
        const app = await serve(t, db, [Post(), () => 'ran'], { runAs })
        assert.equal((await app.request()).status, status)
      }
    })

    test("keeps its scope through middleware and interceptors that lose it, and keeps an interceptor's own", async (t) => {
      const db = server.open(t)
      const lose = (_req, _res, next) => noRequest.runInAsyncScope(next)
      const ask = (_req, _res, next) => db.query('SELECT 1').then(() => next(), next)
      const asB = {
        intercept: (_context, next) =>
          new Observable(
            (subscriber) => void db.runAs(tenant('b'), () => next.handle().subscribe(subscriber)),
          ),
      }
      const losing = defineClass([Injectable()], {
        intercept: [
          (_context, next) =>
            new Observable((s) => noRequest.runInAsyncScope(() => next.handle().subscribe(s))),
        ],
      })
      const app = await serve(t, db, [Post(), UseInterceptors(asB, losing), () => defer(() => whose(db))], {
        configure: (consumer) => void consumer.apply(lose, ask).forRoutes('/'),
      })
      assert.equal((await app.request()).text, 'b')
    })

    test('rolls back at its deadline while its Observable is silent', async (t) => {
      const db = server.open(t)
      const app = await serve(t, db, [Post(), Transactional({ timeoutMillis: 50 }), () => NEVER])
      assert.equal((await app.request()).status, 504)
    })

    if (platform !== 'Express') return
    test('rolls back when it calls @Next()', async (t) => {
      const db = server.open(t)
      const app = await serve(t, db, [
        Post(),
        Transactional(),
        param(0, Next()),
        (next) => write(db).then(() => next()),
      ])
      assert.ok((await app.request()).status >= 400)
      await idle(db)
      assert.deepEqual(await stored(), [])
    })
  })
}
