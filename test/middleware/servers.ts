import { once } from 'node:events'
import http from 'node:http'
import type { AddressInfo } from 'node:net'
import { pipeline, type Readable } from 'node:stream'
import { bodyParser } from '@koa/bodyparser'
import koaMulter from '@koa/multer'
import express5 from 'express'
import express4 from 'express4'
import Fastify from 'fastify'
import Koa3 from 'koa'
import Koa2 from 'koa2'
import multer from 'multer'
import type { Database } from 'pg-ambient'
import * as forExpress from 'pg-ambient/express'
import * as forFastify from 'pg-ambient/fastify'
import * as forKoa from 'pg-ambient/koa'
import { cleanup } from '../support/cleanup.js'
import { type RequestOptions, start } from './client.js'

/** One request, in words that each framework turns into its own idiom. */
export interface Exchange {
  req: any
  res: http.ServerResponse
  body: any
  status(code: number): void
  header(name: string, value: string): void
  /** An object as JSON, a string as text, or nothing. */
  send(body?: unknown): void
  redirect(url: string): void
  stream(source: Readable): void
  /** Takes the response out of the framework's hands. */
  raw(): http.ServerResponse
}

type Connect = (req: any, res: any, next: (error?: unknown) => void) => void

export interface App {
  db: Database
  session?: any
  /** Given, the handler is transactional with these options. */
  transaction?: any
  /** Connect-style middleware: before the session, between it and the transaction, and inside that. */
  first?: Connect[]
  before?: Connect[]
  inside?: Connect[]
  handler(x: Exchange): unknown
  /** Without it, the framework's default error handling answers. */
  onError?(error: any, x: Exchange): unknown
}

function call(middleware: Connect, req: unknown, res: unknown) {
  return new Promise<void>((resolve, reject) => middleware(req, res, (e) => (e ? reject(e) : resolve())))
}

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
    app.use(...(spec.first ?? []), forExpress.session(spec.db, spec.session), ...(spec.before ?? []))
    app.use(express.json(), multer().any())
    const route = express.Router().use(...(spec.inside ?? []), async (req: any, res: any, next: any) => {
      try {
        await spec.handler(exchange(req, res))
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
  const app = new Koa().on('error', (error) => errors.push(error))
  const mount = (list: Connect[] = []) => {
    for (const middleware of list) app.use((ctx, next) => call(middleware, ctx.req, ctx.res).then(next))
  }
  mount(spec.first)
  app.use(forKoa.session(spec.db, spec.session))
  mount(spec.before)
  app.use((ctx, next) =>
    next().catch((error) => {
      if (!spec.onError) throw error
      errors.push(error)
      return spec.onError(error, exchange(ctx))
    }),
  )
  app.use(bodyParser()).use(koaMulter().any())
  if (spec.transaction) app.use(forKoa.transactional(spec.db, spec.transaction))
  mount(spec.inside)
  app.use((ctx) => spec.handler(exchange(ctx)))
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
  })
  const app = Fastify()
  const mount = (list: Connect[] = []) => {
    for (const middleware of list) {
      app.addHook('onRequest', (request, reply, done) => middleware(request.raw, reply.raw, done as never))
    }
  }
  mount(spec.first)
  await app.register(forFastify.session(spec.db, spec.session))
  mount(spec.before)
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

/** Listens on loopback until the test ends. */
export async function listen(t: any, server: http.Server) {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  cleanup(t, () => {
    server.closeAllConnections()
    server.close()
  })
  const { port } = server.address() as AddressInfo
  return {
    port,
    start: (options?: RequestOptions) => start(port, options).send(),
    request: (options?: RequestOptions) => start(port, options).send().reply,
  }
}

export const FRAMEWORKS = Object.entries({
  'Express 4': onExpress(express4),
  'Express 5': onExpress(express5),
  'Koa 2': onKoa.bind(null, Koa2),
  'Koa 3': onKoa.bind(null, Koa3),
  Fastify: onFastify,
}).map(([name, build]) => ({
  name,
  async serve(t: any, app: App) {
    const errors: any[] = []
    return { errors, ...(await listen(t, await build(app, errors))) }
  },
}))
