import { AsyncResource } from 'node:async_hooks'
import { setImmediate as nextTurn } from 'node:timers/promises'
import fastifyCookie from '@fastify/cookie'
import fastifySession from '@fastify/session'
import connectTimeout from 'connect-timeout'
import expressSession from 'express-session'
import koaSession from 'koa-session'
import PQueue from 'p-queue'
import { Passport } from 'passport'
import { Strategy } from 'passport-local'
import type pg from 'pg'
import type { Database } from 'pg-ambient'
import type { App, Connect, Framework, Link } from '../middleware/adapter.js'
import type { Random } from '../middleware/random.js'
import { type Ledger, type Visit, WHO } from './ledger.js'

export interface Stage {
  db: Database
  ledger: Ledger
  /** A pool that the library knows nothing of. Its callbacks run in the context of whoever made it connect. */
  ownPool: pg.Pool
  visits: Map<number, Visit>
}

const SECRET = 'a secret of at least thirty-two characters'
const noRequest = new AsyncResource('no request')

export const visitOf = ({ visits }: Stage, req: any) => visits.get(Number(req.headers['x-visit']))!

/** Middleware that calls `next` in a context that is not the request's. */
const CARRIERS: Record<string, (stage: Stage) => Connect> = {
  'a callback client':
    ({ ownPool }) =>
    (_req, _res, next) =>
      ownPool.query('', (error) => next(error)),
  'a lost context': () => (_req, _res, next) => noRequest.runInAsyncScope(() => setImmediate(next)),
  'p-queue'() {
    const queue = new PQueue({ concurrency: 2 })
    return (_req, _res, next) => void queue.add(() => nextTurn().then(() => next()))
  },
  'a batch'() {
    const waiting: (() => void)[] = []
    return (_req, _res, next) => {
      if (waiting.push(next) === 1) setImmediate(() => waiting.splice(0).forEach((resume) => resume()))
    }
  },
  passport({ ownPool }) {
    const verify = (name, _password, done) => ownPool.query('', (error) => done(error, { name }))
    const authenticate = new Passport().use(new Strategy(verify)).authenticate('local', { session: false })
    return (req, res, next) => {
      req.query ??= Object.fromEntries(new URL(req.url, 'http://test').searchParams)
      authenticate(req, res, next)
    }
  },
}

function timeout(stage: Stage): Connect {
  const middleware = connectTimeout('10m')
  return (req, res, next) => {
    // The handler says when the time is up. The event comes in the context that the timer has.
    visitOf(stage, req).timeOut = AsyncResource.bind(() => void req.emit('timeout'))
    middleware(req, res, next)
  }
}

/** The framework's usual session store, which saves through `db.pool` once the handler has answered. */
function store(stage: Stage, family: Framework['family'], isTenants: boolean): Link[] {
  const { db, ledger, visits } = stage
  async function save(data: any) {
    const visit = visits.get(data.visit)!
    await db.pool.query(WHO).then(
      ({ rows }) => ledger.judge(visit, 'the session store', isTenants ? visit.tenant : null, rows[0]),
      (error) => ledger.judgeError(visit, 'the session store', error),
    )
  }
  const set = (_id, data, done) => void save(data).then(() => done())
  function logIn(req: any, session: any) {
    const { logsIn, id } = visitOf(stage, req)
    if (logsIn) session.visit = id
  }

  if (family === 'koa') {
    const store = { get() {}, set: (_id, data) => save(data), destroy() {} }
    return [
      { native: (app) => koaSession({ store } as never, app) },
      { native: () => (ctx, next) => (logIn(ctx.req, ctx.session), next()) },
    ]
  }
  if (family === 'fastify') {
    const store = { set, get: (_id, done) => done(), destroy: (_id, done) => done() }
    const options = { store, secret: SECRET, saveUninitialized: false, cookie: { secure: false } }
    const native = async (app) => {
      await app.register(fastifyCookie).register(fastifySession, options)
      app.addHook('onRequest', async (request) => logIn(request.raw, request.session))
    }
    return [{ native }]
  }
  const store = Object.assign(new expressSession.MemoryStore(), { set })
  return [
    expressSession({ store, secret: SECRET, resave: false, saveUninitialized: false }),
    (req, _res, next) => (logIn(req, req.session), next()),
  ]
}

/** A random chain of real middleware, in which the request learns its tenant in one of three ways. */
export function randomChain(stage: Stage, framework: Framework, random: Random) {
  const { db, ledger } = stage
  const names: string[] = []
  const once = new Set<string>()
  const isFirst = (name: string) => !once.has(name) && Boolean(once.add(name))

  function links(place: 'first' | 'anonymous' | 'known' | 'inside'): Link[] {
    const isTenants = place === 'known' || place === 'inside'
    return Array.from({ length: random.below(3) }, (): Link[] => {
      const kind = random.pick([
        ...Object.keys(CARRIERS),
        'a query',
        'a store',
        'connect-timeout',
        'a session',
      ])
      let made: Link[] = []
      if (kind in CARRIERS) made = [CARRIERS[kind]!(stage)]
      else if (kind === 'a query' && place !== 'first') {
        const ask = (visit: Visit) => ledger.ask(db, visit, 'a middleware', isTenants ? visit.tenant : null)
        made = [(req, _res, next) => void ask(visitOf(stage, req)).then(() => next())]
      } else if (place !== 'inside' && !framework.lacksNodeResponse) {
        if (kind === 'a store' && isFirst(kind)) made = store(stage, framework.family, isTenants)
        if (kind === 'connect-timeout' && isFirst(kind)) made = [timeout(stage)]
        if (kind === 'a session' && place === 'known') made = [{ session: undefined }]
      }
      if (made.length > 0) names.push(kind)
      return made
    }).flat()
  }

  const way = random.pick(['runAs', 'runAs', 'the first session', 'a second session'])
  const identityOf = (req: any) => ledger.identityOf(visitOf(stage, req).tenant)
  function limitsOf(req: any) {
    const { fault, cancelOnDisconnect, controller } = visitOf(stage, req)
    return {
      cancelOnDisconnect,
      signal: controller?.signal,
      timeoutMillis: fault === 'deadline' ? 20 : undefined,
    }
  }
  const withTenant = (req: any) => ({ ...limitsOf(req), ...identityOf(req) })
  const logIn = (req: any) =>
    ledger.ask(db, visitOf(stage, req), 'the login', null).then(() => identityOf(req))

  const first = links('first')
  names.push(way === 'the first session' ? "the tenant's session" : 'session')
  const before: Link[] = []
  if (way !== 'the first session') {
    before.push(...links('anonymous'), way === 'runAs' ? { runAs: logIn } : { session: withTenant })
    names.push(way === 'runAs' ? way : "the tenant's session")
  }
  before.push(...links('known'))
  const transaction = random.oneIn(2) ? {} : undefined
  if (transaction) names.push('transactional')
  // Fastify has no middleware inside a route: there such links would be the handler's own callbacks.
  const inside = framework.family === 'fastify' || framework.lacksNodeResponse ? [] : links('inside')
  const session = way === 'the first session' ? withTenant : limitsOf
  const chain: Partial<App> = { first, session, before, transaction, inside: inside as Connect[] }
  return { chain, description: names.join(', ') }
}
