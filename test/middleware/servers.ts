import http from 'node:http'
import { pipeline } from 'node:stream'
import { bodyParser } from '@koa/bodyparser'
import koaMulter from '@koa/multer'
import KoaRouter from '@koa/router'
import express5 from 'express'
import express4 from 'express4'
import Fastify from 'fastify'
import Koa3 from 'koa'
import Koa2 from 'koa2'
import multer from 'multer'
import * as forExpress from 'pg-ambient/express'
import * as forFastify from 'pg-ambient/fastify'
import * as forKoa from 'pg-ambient/koa'
import { type App, type Connect, type Exchange, type Framework, type Link, listen } from './adapter.js'

/** Settles as `next` does, which is called straight from the middleware's callback. */
function call(middleware: Connect, req: unknown, res: unknown, next = async () => {}) {
  return new Promise<void>((resolve, reject) => {
    middleware(req, res, (error) => (error ? reject(error) : next().then(resolve, reject)))
  })
}

const chainOf = (spec: App): Link[] => [
  ...(spec.first ?? []),
  { session: spec.session },
  ...(spec.before ?? []),
]

function onExpress(express: typeof express5) {
  const exchange = (req: any, res: any): Exchange => ({
    req,
    res,
    body: req.body,
    status: (code) => res.status(code),
    header: (name, value) => res.set(name, value),
    send: (body) => (typeof body === 'object' ? res.json(body) : res.send(body)),
    redirect: (url) => res.redirect(url),
    stream: (source) => pipeline(source, res, () => {}),
    raw: () => res,
  })
  return async (spec: App, errors: any[]) => {
    const app = express().set('env', 'production')
    // Keeps the default handler from printing each expected error.
    Object.assign(app, { handle: quiet(app) })
    for (const link of chainOf(spec)) {
      if ('runAs' in link) app.use(forExpress.runAs(spec.db, link.runAs as never))
      else if ('session' in link) app.use(forExpress.session(spec.db, link.session))
      else app.use(link as Connect)
    }
    app.use(express.json(), multer().any())
    const route = express.Router().use(...(spec.inside ?? []), async (req: any, res: any, next: any) => {
      try {
        await spec.handler({ ...exchange(req, res), report: next })
      } catch (error) {
        next(error)
      }
    })
    app.use(spec.transaction ? forExpress.transactional(spec.db, route, spec.transaction) : route)
    app.use((error: any, req: any, res: any, next: any) => {
      errors.push(error)
      if (spec.onError) void spec.onError(error, exchange(req, res))
      else next(error)
    })
    return http.createServer(app)
  }
}

/** Express reads `env` twice: first to choose the error page, and later to decide whether to log. */
function quiet(app: any) {
  const handle = app.handle
  return (req: unknown, res: unknown) => {
    app.set('env', 'production')
    handle.call(app, req, res)
    app.set('env', 'test')
  }
}

async function onKoa(Koa: typeof Koa3, spec: App, errors: any[]) {
  const exchange = (ctx: any): Exchange => ({
    req: ctx.req,
    res: ctx.res,
    body: ctx.request.body,
    status: (code) => (ctx.status = code),
    header: (name, value) => ctx.set(name, value),
    send: (body = '') => (ctx.body = body),
    redirect: (url) => ctx.redirect(url),
    stream: (source) => (ctx.body = source),
    raw() {
      ctx.respond = false
      ctx.status = 200
      return ctx.res
    },
  })
  const app = new Koa({ keys: ['test'] }).on('error', (error) => errors.push(error))
  function toKoa(link: Link) {
    if ('runAs' in link) return forKoa.runAs(spec.db, (ctx) => link.runAs(ctx.req) as never)
    if ('session' in link) return forKoa.session(spec.db, link.session)
    if ('native' in link) return link.native(app)
    return (ctx, next) => call(link, ctx.req, ctx.res, next)
  }
  const catchErrors = (ctx, next) =>
    next().catch((error) => {
      if (!spec.onError || ctx.state.isCaught) throw error
      ctx.state.isCaught = true
      errors.push(error)
      return spec.onError(error, exchange(ctx))
    })
  // Each link has a catcher ahead of it, so an error is handled in the scope in which it arose.
  for (const link of chainOf(spec)) app.use(catchErrors).use(toKoa(link))
  app.use(catchErrors).use(bodyParser()).use(koaMulter().any())
  const transactional = spec.transaction ? [forKoa.transactional(spec.db, spec.transaction)] : []
  const route = [...transactional, ...(spec.inside ?? []).map(toKoa), (ctx) => spec.handler(exchange(ctx))]
  app.use(new KoaRouter().all(/.*/, ...route).routes())
  return http.createServer(app.callback())
}

async function onFastify(spec: App, errors: any[]) {
  const exchange = (request: any, reply: any): Exchange => ({
    req: request.raw,
    res: reply.raw,
    body: request.body ?? request.raw.body,
    status: (code) => void reply.code(code),
    header: (name, value) => void reply.header(name, value),
    send: (body) => void reply.send(body),
    redirect: (url) => void reply.redirect(url, 302),
    stream: (source) => void reply.send(source),
    raw: () => reply.hijack().raw,
    report: (error) => void reply.send(error),
  })
  const app = Fastify()
  let stage = 'onRequest' as const
  for (const link of chainOf(spec)) {
    if ('runAs' in link) {
      stage = 'preHandler' as never
      app.addHook(
        stage,
        forFastify.runAs(spec.db, (request) => link.runAs(request.raw) as never),
      )
    } else if ('session' in link) await app.register(forFastify.session(spec.db, link.session))
    else if ('native' in link) await link.native(app)
    else app.addHook(stage, (request, reply, done) => link(request.raw, reply.raw, done as never))
  }
  app.addContentTypeParser('multipart/form-data', (request, _payload, done) => {
    multer().any()(request.raw, {}, done)
  })
  app.addHook('onError', async (_request, _reply, error) => void errors.push(error))
  if (spec.onError) {
    app.setErrorHandler((error, request, reply) => void spec.onError!(error, exchange(request, reply)))
  }
  const handler = async (request: any, reply: any) => {
    for (const middleware of spec.inside ?? []) await call(middleware, request.raw, reply.raw)
    await spec.handler(exchange(request, reply))
    return reply
  }
  app.all('/*', spec.transaction ? forFastify.transactional(spec.db, handler, spec.transaction) : handler)
  await app.ready()
  return app.server
}

export const FRAMEWORKS: Framework[] = Object.entries({
  'Express 4': onExpress(express4),
  'Express 5': onExpress(express5),
  'Koa 2': onKoa.bind(null, Koa2),
  'Koa 3': onKoa.bind(null, Koa3),
  Fastify: onFastify,
}).map(([name, build]) => ({
  name,
  family: (['koa', 'fastify'] as const).find((family) => name.toLowerCase().startsWith(family)),
  async serve(t: any, app: App) {
    const errors: any[] = []
    return { errors, ...(await listen(t, await build(app, errors))) }
  },
}))
