import { pipeline } from 'node:stream'
import { All, HttpCode, Req, Res, StreamableFile, UseInterceptors } from '@nestjs/common'
import multer from 'multer'
import * as forExpress from 'pg-ambient/express'
import * as forFastify from 'pg-ambient/fastify'
import { AmbientModule, Transactional } from 'pg-ambient/nest'
import { Observable } from 'rxjs'
import type { App, Connect, Exchange, Framework, Link } from '../middleware/adapter.js'
import {
  ADAPTERS,
  controller,
  createApp,
  defineModule,
  param,
  recordingFilter,
  serveApp,
} from './nest-app.js'

/** A method that has `@Res()` answers as it would without Nest. */
function byHand(request: any, response: any): Exchange {
  const res = response.raw ?? response
  return {
    req: request.raw ?? request,
    res,
    body: request.body ?? request.raw?.body,
    status: (code) => void response.status(code),
    header: (name, value) => void response.header(name, value),
    send: (body) => void response.send(body),
    redirect: (url) => void response.status(302).redirect(url),
    stream: (source) => void (response.raw ? response.send(source) : pipeline(source, res, () => {})),
    raw: () => (response.hijack?.(), res),
  }
}

async function byReturning(handler: App['handler'], request: any, response: any) {
  const x = byHand(request, response)
  let answer: unknown
  await handler({
    ...x,
    send: (body) => void (answer = body),
    redirect: (url) => (x.status(302), x.header('Location', url)),
    stream: (source) => void (answer = new StreamableFile(source)),
  })
  return answer
}

/** It calls `next.handle()` straight from the middleware's callback. */
const asInterceptor = (middleware: Connect) => ({
  intercept: (context, next) =>
    new Observable((subscriber) => {
      const { req, res } = byHand(context.getArgByIndex(0), context.getArgByIndex(1))
      middleware(req, res, (error) => (error ? subscriber.error(error) : next.handle().subscribe(subscriber)))
    }),
})

const isConnect = (link: Link): link is Connect => typeof link === 'function'
const rawOf = (request) => request.raw ?? request

/** Mounts a link on the framework beneath Nest. */
async function mount(spec: App, instance: any, link: Link, stage = 'onRequest') {
  const isFastify = 'addHook' in instance
  const { runAs, session } = (isFastify ? forFastify : forExpress) as any
  if ('native' in link) await link.native(instance)
  else if ('session' in link) await instance[isFastify ? 'register' : 'use'](session(spec.db, link.session))
  else if ('runAs' in link) {
    const middleware = runAs(spec.db, (request) => link.runAs(rawOf(request)))
    if (isFastify) instance.addHook(stage, middleware)
    else instance.use(middleware)
  } else if (isFastify) instance.addHook(stage, (request, reply, done) => link(request.raw, reply.raw, done))
  else instance.use(link)
}

async function serve(platform: string, returns: boolean, t: any, spec: App) {
  const { db, session } = spec
  const adapter = ADAPTERS[platform]()
  const instance = adapter.getInstance()
  for (const link of spec.first ?? []) await mount(spec, instance, link)

  // The last `runAs` is the module's, and what follows it is an interceptor, unless that must be middleware.
  const before = [...(spec.before ?? [])]
  const at = before.findLastIndex((link) => !isConnect(link))
  const hasStore = before.some((link) => isConnect(link) && link.name === 'session')
  const [identity, ...later]: any[] = at >= 0 && 'runAs' in before[at]! && !hasStore ? before.splice(at) : []
  const runAs = identity && ((request) => identity.runAs(rawOf(request)))

  const route = controller({
    handle: [
      All(platform === 'Express' ? '{*path}' : '*'),
      HttpCode(200),
      ...(spec.transaction ? [Transactional(spec.transaction)] : []),
      UseInterceptors(...[...later, ...(spec.inside ?? [])].map(asInterceptor)),
      param(0, Req()),
      param(1, Res({ passthrough: returns })),
      async (request, response) =>
        returns
          ? byReturning(spec.handler, request, response)
          : void (await spec.handler(byHand(request, response))),
    ],
  })
  const app = await createApp(
    defineModule({ imports: [AmbientModule.forRoot({ db, session, runAs })], controllers: [route] }),
    adapter,
  )

  // On Fastify, Nest's middleware runs before any hook that is added now.
  // It must not call `next` twice, as a timeout does, and only the cases with `@Res()` have timeouts.
  while (returns && before[0] && isConnect(before[0])) app.use(before.shift())
  for (const link of before) await mount(spec, instance, link)
  if (platform === 'Express') app.use(multer().any())
  else
    instance.addContentTypeParser('multipart/form-data', (request, _body, done) =>
      multer().any()(request.raw, {}, done),
    )

  const errors: any[] = []
  const answer =
    spec.onError &&
    ((error, host) => spec.onError!(error, byHand(host.getArgByIndex(0), host.getArgByIndex(1))))
  app.useGlobalFilters(recordingFilter(app, errors, answer))
  return { errors, ...(await serveApp(t, app)) }
}

export const NEST_FRAMEWORKS: Framework[] = Object.keys(ADAPTERS).flatMap((platform) =>
  [false, true].map((returns) => ({
    name: `Nest on ${platform}, ${returns ? 'returning its answer' : 'with @Res()'}`,
    family: platform === 'Fastify' ? 'fastify' : undefined,
    lacksNodeResponse: returns,
    serve: (t, spec) => serve(platform, returns, t, spec),
  })),
)
