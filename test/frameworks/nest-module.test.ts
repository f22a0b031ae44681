import assert from 'node:assert/strict'
import { test } from 'node:test'
import { Get, Injectable, Post, Scope } from '@nestjs/common'
import { NestFactory } from '@nestjs/core'
import { Test } from '@nestjs/testing'
import { AmbientModule, Atomic, InjectDatabase, Transactional } from 'pg-ambient/nest'
import { of } from 'rxjs'
import { notesDatabase } from '../middleware/notes.js'
import { cleanup } from '../support/cleanup.js'
import { deferred, until } from '../support/wait.js'
import { ADAPTERS, controller, createApp, defineClass, defineModule, serveApp } from './nest-app.js'

const { server, write, stored } = await notesDatabase()

/** An app with no HTTP server, closed after the test. */
async function start(t, db, providers, imports = [AmbientModule.forRoot({ db })]) {
  const app = await NestFactory.createApplicationContext(defineModule({ imports, providers }), {
    logger: false,
    abortOnError: false,
  })
  cleanup(t, () => app.close())
  return app
}

function defineService(scope = Scope.DEFAULT) {
  async function add(this: any, text: string, fails = false) {
    await write(this.db, text)
    if (fails) throw new Error('no')
    return text
  }
  const Service = defineClass([Injectable({ scope })], {
    add: [Transactional(), add],
    tryTo: [
      Atomic(),
      async function (this: any, ...args) {
        return add.apply(this, args as [string])
      },
    ],
  })
  InjectDatabase()(Service.prototype, 'db')
  return Service
}

for (const scope of [Scope.DEFAULT, Scope.REQUEST, Scope.TRANSIENT]) {
  test(`a ${Scope[scope]} provider's @Transactional joins, and its @Atomic fails alone`, async (t) => {
    const db = server.open(t)
    const Service = defineService(scope)
    const service = await (await start(t, db, [Service])).resolve(Service)
    await db.run(async () => {
      assert.equal(await service.add('alone'), 'alone')
      await assert.rejects(service.add('failed', true), /no/)
      await assert.rejects(db.runTransaction(() => service.add('joined', true).catch(() => {})))
      await db.runTransaction(() => service.tryTo('atomic', true).catch(() => service.add('after')))
    })
    assert.deepEqual(await stored(), ['after', 'alone'])
  })
}

test('the decorators take the options of a transaction', async (t) => {
  const db = server.open(t)
  let attempts = 0
  async function conflict() {
    if (++attempts < 3) await db.query(`DO $$ BEGIN RAISE SQLSTATE '40001'; END $$`)
    return db.one('SHOW transaction_isolation')
  }
  const Service = defineClass([Injectable()], {
    run: [Transactional({ isolation: 'serializable', retry: 2 }), conflict],
  })
  const service = (await start(t, db, [Service])).get(Service)
  assert.deepEqual(await db.run(() => service.run()), { transaction_isolation: 'serializable' })
})

test("each of two apps uses its own Database, and a factory's object that of the current session", async (t) => {
  const Service = defineClass([Injectable()], {
    inside: [Transactional(), (db) => db.session?.inTransaction],
  })
  const [one, two] = [server.open(t), server.open(t)]
  const providers = [Service, { provide: 'made', useFactory: () => new Service() }]
  const first = await start(t, one, providers)
  await start(t, two, providers)
  await one.run(() =>
    two.run(async () => {
      assert.deepEqual(
        [await first.get(Service).inside(one), await first.get(Service).inside(two)],
        [true, false],
      )
      await assert.rejects(first.get('made').inside(one), /several apps are running/)
    }),
  )
  assert.equal(await one.run(() => first.get('made').inside(one)), true)
})

test('a method that returns an Observable, or that has the options of a route, is refused', async (t) => {
  const db = server.open(t)
  const Service = defineClass([Injectable()], {
    lazy: [Transactional(), () => write(db).then(() => of(1))],
    picky: [Transactional({ commitIf: () => true }), () => write(db)],
  })
  const service = (await start(t, db, [Service])).get(Service)
  await assert.rejects(
    db.run(() => service.lazy()),
    /TypeError: @Transactional on Subject.lazy.*Observable/,
  )
  await assert.rejects(
    db.run(() => service.picky()),
    /TypeError.*only the request of a route/,
  )
  assert.deepEqual(await stored(), [])
})

test('a decorated method says so when there is no module', async () => {
  await assert.rejects(new (defineService())().add('x'), /TypeError.*Import AmbientModule/)
})

test('bad options and misplaced decorators are refused by name', async (t) => {
  const db = server.open(t)
  const cases: [() => unknown, RegExp][] = [
    [() => AmbientModule.forRoot({} as never), /"db" must be a Database/],
    [() => AmbientModule.forRoot({ db, runas: 1 } as never), /unknown option "runas"/],
    [() => AmbientModule.forRoot({ db, runAs: {} as never }), /"runAs" must be a function/],
    [() => AmbientModule.forRoot({ db, session: { timeout: 1 } as never }), /unknown option "timeout"/],
    [() => AmbientModule.forRootAsync({} as never), /"useFactory" must be a function/],
    [
      () => defineClass([], { m: [Atomic({ retries: 1 } as never), () => {}] }),
      /@Atomic on Subject.m.*"retries"/,
    ],
    [() => defineClass([], { m: [Transactional(), async function* () {}] }), /a generator/],
    [() => defineClass([Transactional()]), /put it on a method/],
  ]
  for (const [make, message] of cases) assert.throws(make, { name: 'TypeError', message })
  await assert.rejects(
    start(t, db, [], [AmbientModule.forRootAsync({ useFactory: () => ({}) as never })]),
    /"db"/,
  )
})

test('forRootAsync takes its options from other providers', async (t) => {
  const db = server.open(t)
  const imports = [defineModule({ providers: [{ provide: 'db', useValue: db }], exports: ['db'] })]
  const ambient = AmbientModule.forRootAsync({ imports, inject: ['db'], useFactory: async (db) => ({ db }) })
  const Service = defineService()
  assert.equal((await start(t, db, [Service], [ambient])).get(Service).db, db)
})

for (const [platform, adapter] of Object.entries(ADAPTERS)) {
  test(`a testing module on ${platform} gives a session to what app.use adds`, async (t) => {
    const db = server.open(t)
    const route = controller({ name: [Get(), () => db.session!.stats.statements] })
    const module = await Test.createTestingModule({
      imports: [AmbientModule.forRoot({ db })],
      controllers: [route],
    }).compile()
    const app = module.createNestApplication(adapter(), { logger: false })
    app.use((_req, _res, next) => db.query('SELECT 1').then(() => next(), next))
    cleanup(t, () => app.close())
    assert.equal((await (await serveApp(t, app)).request({ method: 'GET' })).text, '1')
  })

  test(`shutdown on ${platform} waits for a request and for other modules, and then ends the Database`, async (t) => {
    const db = server.open(t)
    const resume = deferred()
    const route = controller({ slow: [Post(), Transactional(), () => write(db).then(() => resume.promise)] })
    const other = defineModule({}, { onApplicationShutdown: [() => db.run(() => write(db, 'goodbye'))] })
    const app = await createApp(
      defineModule({ imports: [AmbientModule.forRoot({ db }), other], controllers: [route] }),
      adapter(),
    )
    const reply = (await serveApp(t, app)).request()
    await until(() => db.stats().inUse)
    const closed = app.close()
    resume.resolve()
    assert.equal((await reply).status, 201)
    await closed
    assert.deepEqual(await stored(), ['goodbye', 'note'])
    await assert.rejects(
      db.run(() => {}),
      { name: 'DatabaseEnded' },
    )
  })
}

// These two come last. An app that fails to start is never shut down, so its Database counts as running.
test('retry on a route is refused when the app starts', async (t) => {
  const controllers = [controller({ pay: [Post(), Transactional({ retry: 1 }), () => {}] })]
  const root = defineModule({ imports: [AmbientModule.forRoot({ db: server.open(t) })], controllers })
  await assert.rejects(
    (await createApp(root, ADAPTERS.Express())).init(),
    /@Transactional on Subject.pay: "retry"/,
  )
})

test('a second AmbientModule in one app is refused', async (t) => {
  const db = server.open(t)
  await assert.rejects(
    start(t, db, [], [AmbientModule.forRoot({ db }), AmbientModule.forRoot({ db })]),
    /import it once/,
  )
})
