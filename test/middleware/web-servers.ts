import http from 'node:http'
import type { Readable } from 'node:stream'
import { getRequestListener } from '@hono/node-server'
import { Hono } from 'hono'
import * as forFetch from 'pg-ambient/fetch'
import * as forHono from 'pg-ambient/hono'
import { runtimeOf } from '../../src/session/runtime.js'
import { type App, type Connect, type Exchange, type Framework, type Link, listen } from './adapter.js'

/** Serves a fetch handler until the test ends. Its second argument holds Node's request, as `incoming`. */
export const serveFetch = (t: any, handler: (request: Request, env: any) => unknown) =>
  listen(t, http.createServer(getRequestListener(handler)))

// Hono's default error handler and its server print each error, and the tests cause many.
console.error = () => {}

/** Unlike `Readable.toWeb`, it reads only when it is asked to, and in the context of whoever asks. */
export function webStream(source: AsyncIterable<string>, bind = (pull) => pull) {
  const chunks = source[Symbol.asyncIterator]()
  async function pull(controller) {
    const { done, value } = await chunks.next()
    if (done) controller.close()
    else controller.enqueue(Buffer.from(value))
  }
  const cancel = () => void (source as Readable).destroy?.()
  return new ReadableStream({ pull: bind(pull), cancel }, { highWaterMark: 0 })
}

async function bodyOf(request: Request) {
  const type = request.headers.get('content-type') ?? ''
  if (type.includes('json')) return request.json()
  // Node's `formData()` refuses a field whose value is the boundary, as one of the suite's is.
  return type.includes('form-data') ? { note: /\r\n\r\n(.*)/.exec(await request.text())![1] } : undefined
}

interface Responder {
  status(code: number): void
  header(name: string, value: string): void
  respond(body: any, type?: string): Response
  bind?(pull: any): any
}

/** Calls a handler of the shared suites, and gives the response that it has sent by the time it returns. */
async function respond(handler: App['handler'], req: any, body: unknown, responder: Responder) {
  const { status, header, bind } = responder
  let response: Response | undefined
  const send = (body?: any, type?: string) => void (response ??= responder.respond(body ?? null, type))
  await handler({
    req,
    body,
    status,
    header,
    send: (body) => (typeof body === 'object' ? send(JSON.stringify(body), 'application/json') : send(body)),
    redirect: (url) => (status(302), header('Location', url), send()),
    stream: (source) => send(webStream(source, bind)),
  } as Exchange)
  return response!
}

/** Settles as `next` does, which is called straight from the middleware's callback. */
const call = (middleware: Connect, req: unknown, setHeader: unknown, next: () => Promise<any>) =>
  new Promise<any>((resolve, reject) => {
    middleware(req, { setHeader }, (error) => (error ? reject(error) : next().then(resolve, reject)))
  })

const chainOf = (spec: App): Link[] => [
  ...(spec.first ?? []),
  { session: spec.session },
  ...(spec.before ?? []),
]

/** The suites' options functions expect Node's request. */
const given = (options, nodeRequestOf) =>
  typeof options === 'function' ? (argument) => options(nodeRequestOf(argument)) : options

function onHono(spec: App, errors: any[]) {
  const { db } = spec
  const app = new Hono<any>()
  const incoming = (c) => c.env.incoming
  const responder = (c): Responder => ({
    status: (code) => c.status(code),
    header: (name, value) => c.header(name, value),
    respond: (body, type) => c.body(body, undefined, type && { 'Content-Type': type }),
  })
  function toHono(link: Link) {
    if ('runAs' in link) return forHono.runAs(db, (c) => link.runAs(incoming(c)) as never)
    if ('session' in link) return forHono.session(db, given(link.session, incoming))
    return (c, next) => call(link as Connect, incoming(c), responder(c).header, next).then(() => {})
  }
  app.use(...chainOf(spec).map(toHono))
  if (spec.transaction) app.use(forHono.transactional(db, given(spec.transaction, incoming)))
  for (const link of spec.inside ?? []) app.use(toHono(link))
  app.all('*', async (c) => respond(spec.handler, incoming(c), await bodyOf(c.req.raw), responder(c)))
  const defaultHandler = (app as any).errorHandler
  app.onError((error, c) => {
    errors.push(error)
    if (!spec.onError) return defaultHandler(error, c)
    return respond((x) => spec.onError!(error, x), incoming(c), undefined, responder(c))
  })
  return app.fetch
}

function onFetch(spec: App, errors: any[]) {
  const { db } = spec
  const environments = new WeakMap<Request, any>()
  const incoming = (request) => environments.get(request).incoming
  function responder(code = 200): Responder {
    const headers = new Headers()
    return {
      status: (given) => (code = given),
      header: (name, value) => headers.set(name, value),
      respond: (body, type) => (
        type && headers.set('Content-Type', type),
        new Response(body, { status: code, headers })
      ),
      // `db.runAs` is not the library's wrapper, so the manual has a streamed body bound to it by hand.
      bind: (pull) =>
        spec.transaction || !spec.before?.some((link) => 'runAs' in link) ? pull : db.session!.bind(pull),
    }
  }

  /** Each layer wraps the next, and says whether it is one of the library's. */
  type Layer = { handle: (request: Request) => Promise<Response>; isOurs?: boolean }
  function wrap({ handle, isOurs }: Layer, link: Link): Layer {
    if ('session' in link) {
      const wrapped: any = forFetch.session(db, handle, given(link.session, incoming))
      return { handle: (request) => wrapped(request, environments.get(request)), isOurs: true }
    }
    if ('runAs' in link) {
      return {
        handle: async (request) =>
          db.runAs((await link.runAs(incoming(request))) as never, () => handle(request)),
      }
    }
    return {
      async handle(request) {
        const { outgoing } = environments.get(request)
        const through = (next) =>
          call(link as Connect, incoming(request), outgoing.setHeader.bind(outgoing), next)
        // Only the library's own wrappers can be called from a foreign callback. Others are awaited.
        return isOurs ? through(() => handle(request)) : through(async () => {}).then(() => handle(request))
      },
    }
  }

  let layer: Layer = {
    handle: async (request) => respond(spec.handler, incoming(request), await bodyOf(request), responder()),
  }
  layer = (spec.inside ?? []).reduceRight(wrap, layer)
  if (spec.transaction) {
    layer = {
      handle: forFetch.transactional(db, layer.handle, given(spec.transaction, incoming)),
      isOurs: true,
    }
  }
  function catching({ handle, isOurs }: Layer): Layer {
    const caught = (request: Request) =>
      handle(request).catch((error) => {
        if (!errors.includes(error)) errors.push(error)
        if (!spec.onError) throw error
        const status = error.status ?? error.statusCode ?? 500
        return respond((x) => spec.onError!(error, x), incoming(request), undefined, responder(status))
      })
    return { handle: caught, isOurs: isOurs && !spec.onError }
  }
  // The inner catch has the identity of `runAs`. The outer one gets the errors of the chain itself.
  layer = catching((spec.before ?? []).reduceRight(wrap, catching(layer)))
  const { handle } = chainOf({ ...spec, before: [] }).reduceRight(wrap, layer)
  return (request: Request, environment: unknown) => {
    environments.set(request, environment)
    return handle(request).catch((error) => {
      if (!errors.includes(error)) errors.push(error)
      throw error
    })
  }
}

export const WEB_FRAMEWORKS: Framework[] = Object.entries({ Hono: onHono, fetch: onFetch }).map(
  ([name, build]) => ({
    name,
    lacksNodeResponse: true,
    lacksMiddleware: name === 'fetch',
    async serve(t: any, app: App) {
      const errors: any[] = []
      const handler = build(app, errors)
      // The errors that are answered with 503 or 504 go to the Database's `onError`.
      Object.assign(runtimeOf('serve', app.db), {
        report: (error) => errors.includes(error) || errors.push(error),
      })
      return { errors, ...(await serveFetch(t, handler)) }
    },
  }),
)
