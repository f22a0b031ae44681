import type { NextFunction, Request, RequestHandler } from 'express'
import type { Database } from '../types.js'
import {
  checkHandler,
  sessionOptions,
  transactionOptions,
  type PerRequest,
  type RequestSessionOptions,
  type RequestTransactionOptions,
} from './options.js'
import { runRequestSession } from './request-session.js'
import { RequestTransaction, toError } from './request-transaction.js'

export type { RequestSessionOptions, RequestTransactionOptions }

/**
 * Middleware for Express 4 and 5 that gives each request a session of its own.
 *
 * @example
 * app.use(session(db, { timeoutMillis: 10_000 }))
 */
export function session(db: Database, options?: PerRequest<Request, RequestSessionOptions>): RequestHandler {
  const optionsFor = sessionOptions(db, options)
  return function ambientSession(req, res, next): void {
    runRequestSession(db, req, res, optionsFor(req), {
      handle: () => next(),
      refuse: (error) => next(asExpressError(error)),
    })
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
): RequestHandler<Params, ResponseBody, RequestBody, Query, Locals> {
  const optionsFor = transactionOptions(db, options)
  checkHandler(handler)
  return function ambientTransaction(req, res, next): void {
    const routerNext = req.next
    let skip: 'route' | 'router' | undefined

    function leave(signal: unknown): void {
      req.next = routerNext
      next(signal)
    }

    RequestTransaction.run(db, req, res, optionsFor(req), {
      handle(transaction): void {
        const done: NextFunction = (signal?: unknown) => {
          if (signal === 'route' || signal === 'router') skip = signal
          else if (signal) return transaction.fail(signal)
          transaction.pass()
        }
        // `res.render`, `res.sendFile` and `res.format` report their errors here.
        req.next = done
        Promise.resolve(handler(req, res, done)).catch((error: unknown) => transaction.fail(error))
      },
      proceed: () => leave(skip),
      report: (error) => leave(asExpressError(error)),
    })
  }
}

/** Error handlers get what was thrown, unless `next` would not take it for an error. */
function asExpressError(thrown: unknown): unknown {
  return !thrown || thrown === 'route' || thrown === 'router' ? toError(thrown) : thrown
}
