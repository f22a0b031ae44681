import type { IncomingMessage } from 'node:http'
import type { NextFunction, Request, RequestHandler } from 'express'
import type { Database } from '../types.js'
import { asExpressError, guardExpressRequest, guardTransaction } from './internals/express-layers.js'
import {
  checkHandler,
  checkIdentify,
  sessionOptions,
  transactionOptions,
  type Identify,
  type PerRequest,
  type RequestSessionOptions,
  type RequestTransactionOptions,
} from './lifecycle/options.js'
import { runRequestAs, type Continuation } from './lifecycle/request-identity.js'
import { runRequestSession } from './lifecycle/request-session.js'
import { RequestTransaction } from './lifecycle/request-transaction.js'
import { scopeOf } from './lifecycle/steps.js'
import { nodeExchange } from './node/exchange.js'

export type { RequestSessionOptions, RequestTransactionOptions }

/* eslint-disable @typescript-eslint/no-explicit-any -- Only `any` admits a handler for every route. */
type AnyHandler = RequestHandler<any, any, any, Request['query'], Record<string, any>>
/* eslint-enable @typescript-eslint/no-explicit-any */

/** TypeScript passes a route's parameters on to an argument only through a type that stands for the whole handler. */
type Wrapped<Handler> = Handler extends { stack: unknown } ? RequestHandler : Handler & AnyHandler
type RequestOf<Handler extends AnyHandler> =
  Parameters<Handler> extends [infer First, ...unknown[]] ? First : Request

/**
 * Middleware for Express 4 and 5 that gives each request a session of its own.
 *
 * @example
 * app.use(session(db, { timeoutMillis: 10_000 }))
 */
export function session(db: Database, options?: PerRequest<Request, RequestSessionOptions>): RequestHandler {
  const optionsFor = sessionOptions(db, options)
  return function ambientSession(req, res, next): void {
    runRequestSession(db, nodeExchange(req, res), optionsFor(req), restOf(db, req, next))
  }
}

/**
 * Middleware that runs the rest of the request as the identity that `identify` gives. `identify` runs in the
 * request's session, so it may query.
 *
 * @example
 * app.use(runAs(db, async (req) => ({ settings: { 'app.tenant': await logIn(req) } })))
 */
export function runAs(db: Database, identify: Identify<Request>): RequestHandler {
  checkIdentify(db, identify)
  return function ambientIdentity(req, _res, next): void {
    runRequestAs(db, req, () => identify(req), restOf(db, req, next))
  }
}

/**
 * Runs a handler or a router in a transaction that lasts until it ends the response or calls `next`. An
 * error, a status of 400 or more, or a client that has left rolls back. The client gets a complete success
 * response only after COMMIT.
 *
 * @example
 * app.post('/orders', transactional(db, async (req, res) => {
 *   res.status(201).json(await placeOrder(req.body))
 * }))
 */
export function transactional<Handler extends AnyHandler>(
  db: Database,
  handler: Handler,
  options?: PerRequest<RequestOf<Handler>, RequestTransactionOptions>,
): Wrapped<Handler>
/** The same, for a handler whose types are given one by one. */
export function transactional<
  Params = Request['params'],
  ResponseBody = unknown,
  RequestBody = Request['body'],
  Query = Request['query'],
  Locals extends Record<string, unknown> = NonNullable<Request['res']>['locals'],
>(
  db: Database,
  handler: RequestHandler<Params, ResponseBody, RequestBody, Query, Locals>,
  options?: PerRequest<Request<Params, ResponseBody, RequestBody, Query, Locals>, RequestTransactionOptions>,
): RequestHandler<Params, ResponseBody, RequestBody, Query, Locals>
export function transactional(
  db: Database,
  handler: RequestHandler,
  options?: PerRequest<Request, RequestTransactionOptions>,
): RequestHandler {
  const optionsFor = transactionOptions(db, options)
  checkHandler(handler)
  return function ambientTransaction(req, res, next): void {
    guard(db, req, next)
    const { next: routerNext, url, baseUrl, params } = req
    let skip: 'route' | 'router' | undefined
    let hasCalledNext = false

    function leave(signal: unknown): void {
      req.next = routerNext
      // A router that answered has not put the path back, and error handlers are matched against it.
      if (!hasCalledNext) Object.assign(req, { url, baseUrl, params })
      next(signal)
    }

    RequestTransaction.run(db, nodeExchange(req, res), optionsFor(req), {
      handle(transaction): void {
        const done: NextFunction = (signal?: unknown) => {
          hasCalledNext = true
          if (signal === 'route' || signal === 'router') skip = signal
          else if (signal) return transaction.fail(signal, 'reported')
          transaction.pass()
        }
        // `res.render`, `res.sendFile` and `res.format` report their errors here.
        req.next = done
        guardTransaction(req, handler, { transaction, onGiveUp: () => (req.next = routerNext) })
        const result = Promise.resolve(handler(req, res, done))
        transaction.handler.watch(result)
        result.catch((error: unknown) => transaction.fail(error))
      },
      proceed: () => leave(skip),
      report: (error) => leave(asExpressError(error)),
    })
  }
}

function guard(db: Database, req: IncomingMessage, next: NextFunction): void {
  guardExpressRequest(req, next, scopeOf(db, req).currentTrack())
}

function restOf(db: Database, req: Request, next: NextFunction): Continuation {
  guard(db, req, next)
  return { proceed: () => next(), refuse: (error) => next(asExpressError(error)) }
}
