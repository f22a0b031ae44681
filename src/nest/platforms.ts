import type { IncomingMessage, ServerResponse } from 'node:http'
import type { AbstractHttpAdapter } from '@nestjs/core'
import type { Express } from 'express'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import * as forExpress from '../middleware/express.js'
import * as forFastify from '../middleware/fastify.js'
import { guardTransaction } from '../middleware/internals/express-layers.js'
import { hooksOf } from '../middleware/internals/fastify-hook-order.js'
import { states } from '../middleware/internals/fastify-request.js'
import type {
  Identify,
  PerRequest,
  RequestSessionOptions,
  RequestTransactionOptions,
} from '../middleware/lifecycle/options.js'
import { runRequestAs, type Continuation } from '../middleware/lifecycle/request-identity.js'
import { RequestTransaction } from '../middleware/lifecycle/request-transaction.js'
import { findScope, type RequestScope } from '../middleware/lifecycle/steps.js'
import { nodeExchange } from '../middleware/node/exchange.js'
import type { Database } from '../types.js'

/** A request and its response, as Nest's adapter has them. */
export type Http = readonly [request: object, response: object]

/** What the interceptor needs from the framework beneath Nest. */
export interface Platform {
  runAs(http: Http, identify: Identify<object>, rest: Continuation): void
  /** Calls `handle` in a transaction that lasts until the response is ended, and `report` if that fails. */
  transact(
    http: Http,
    options: RequestTransactionOptions,
    handle: (transaction: RequestTransaction) => void,
    report: (error: unknown) => void,
  ): void
}

type SessionOptions = PerRequest<object, RequestSessionOptions> | undefined
type Middleware = (req: IncomingMessage, ...rest: unknown[]) => unknown

/** The scope of a request. On Fastify it is kept under Node's own request, which lies inside. */
export function requestScope(request: object): RequestScope | undefined {
  return findScope(request) ?? findScope((request as FastifyRequest).raw)
}

/** Gives each request of an app a session, ahead of all its other middleware. */
export function mountOn(adapter: AbstractHttpAdapter, db: Database, options: SessionOptions): Platform {
  const type = adapter.getType()
  if (type === 'express') return mountOnExpress(adapter.getInstance<Express>(), db, options)
  if (type === 'fastify') return mountOnFastify(adapter, db, options)
  throw new TypeError(`AmbientModule: the HTTP adapter "${type}" is neither Express nor Fastify`)
}

function mountOnExpress(app: Express, db: Database, options: SessionOptions): Platform {
  app.use(forExpress.session(db, options))
  return {
    runAs: ([req], identify, rest) => runRequestAs(db, req, () => identify(req), rest),
    transact([request, response], given, handle, report): void {
      const req = request as IncomingMessage
      RequestTransaction.run(db, nodeExchange(req, response as ServerResponse), given, {
        handle(transaction): void {
          guardTransaction(req, undefined, { transaction, onGiveUp: () => {} })
          handle(transaction)
        },
        report,
      })
    },
  }
}

function mountOnFastify(adapter: AbstractHttpAdapter, db: Database, options: SessionOptions): Platform {
  const app = adapter.getInstance<FastifyInstance>()
  app.register(forFastify.session(db, options)).after(() => {
    // The adapter adds the hook that runs Nest's middleware before any module is made. Ours goes ahead of it.
    const hooks = hooksOf(app, 'onRequest') as { name: string }[]
    const place = hooks.findIndex(({ name }) => name === 'runMiddie')
    hooks.splice(Math.max(place, 0), 0, ...hooks.splice(-1))
  })
  guardMiddleware(adapter)
  return {
    runAs([request, reply], identify, rest): void {
      forFastify.runAs(db, identify)(request, reply, (error) => (error ? rest.refuse(error) : rest.proceed()))
    },
    transact([request, reply], given, handle, report): void {
      const state = states.get(request as FastifyRequest)!
      state.sendError = report
      forFastify
        .transactional(db, () => handle(state.route!.transaction), given)
        .call(app, request as FastifyRequest, reply as FastifyReply)
    },
  }
}

/** On Fastify all of Nest's middleware runs inside one hook, so each is made a step as the adapter is given it. */
function guardMiddleware(adapter: AbstractHttpAdapter): void {
  function asSteps(argument: unknown): unknown {
    if (Array.isArray(argument)) return argument.map(asSteps)
    if (typeof argument !== 'function') return argument
    return new Proxy(argument as Middleware, {
      apply(middleware, self, args: Parameters<Middleware>): unknown {
        const call = (): unknown => middleware.apply(self, args)
        const track = findScope(args[0])?.root
        return track ? track.step(call) : call()
      },
    })
  }
  const use = adapter.use.bind(adapter) as (...args: unknown[]) => unknown
  adapter.use = (...args: unknown[]): unknown => use(...args.map(asSteps))
  const createFactory = adapter.createMiddlewareFactory.bind(adapter)
  adapter.createMiddlewareFactory = async (method): Promise<Awaited<ReturnType<typeof createFactory>>> => {
    const add = await createFactory(method)
    return (path, middleware): unknown => add(path, asSteps(middleware) as Middleware)
  }
}
