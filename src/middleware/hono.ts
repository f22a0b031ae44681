import type { Context, Env, MiddlewareHandler, Next } from 'hono'
import type { Database } from '../types.js'
import { replaceResponse, withDefaultAnswer } from './internals/hono-context.js'
import { guardHonoRequest, honoRequests } from './internals/hono-handlers.js'
import { HonoTransaction } from './internals/hono-transaction.js'
import { toError } from './lifecycle/errors.js'
import {
  checkIdentify,
  sessionOptions,
  transactionOptions,
  type Identify,
  type PerRequest,
  type RequestSessionOptions,
  type RequestTransactionOptions,
} from './lifecycle/options.js'
import { runRequestAs } from './lifecycle/request-identity.js'
import { runRequestSession } from './lifecycle/request-session.js'
import type { WebExchange } from './web/exchange.js'
import { callerExchange, inExchange } from './web/requests.js'
import { respondInScope } from './web/responses.js'
import { respondInTransaction } from './web/transaction.js'

export type { RequestSessionOptions, RequestTransactionOptions }

/* eslint-disable @typescript-eslint/no-explicit-any -- As in Hono's own middleware, `any` fits every app. */

/**
 * Hono middleware that gives each request a session of its own.
 *
 * @example
 * app.use(session(db, { timeoutMillis: 10_000 }))
 */
export function session<E extends Env = any>(
  db: Database,
  options?: PerRequest<Context<E>, RequestSessionOptions>,
): MiddlewareHandler<E> {
  const optionsFor = sessionOptions(db, options)
  return function ambientSession(c, next): Promise<void> {
    return answer(db, c, (exchange) =>
      respondInScope(
        exchange,
        (rest) => runRequestSession(db, exchange, optionsFor(c), rest),
        () => downstream(c, next),
      ),
    )
  }
}

/**
 * Hono middleware that runs the handlers after it as the identity that `identify` gives. `identify` runs in the
 * request's session, so it may query.
 *
 * @example
 * app.use(runAs(db, async (c) => ({ settings: { 'app.tenant': await logIn(c) } })))
 */
export function runAs<E extends Env = any>(
  db: Database,
  identify: Identify<Context<E>>,
): MiddlewareHandler<E> {
  checkIdentify(db, identify)
  return function ambientIdentity(c, next): Promise<void> {
    return answer(db, c, (exchange) =>
      respondInScope(
        exchange,
        ({ proceed, refuse }) =>
          runRequestAs(db, exchange.request, () => identify(c), {
            proceed,
            // Hono's error handler takes only an `Error`.
            refuse: (error) => refuse(toError(error)),
          }),
        () => downstream(c, next),
      ),
    )
  }
}

/**
 * Hono middleware that runs the handlers after it in a transaction, which lasts until they return or, with a
 * streamed body, until its end. An error, a status of 400 or more, or a client that has left rolls back. The
 * client gets a complete success response only after COMMIT.
 *
 * @example
 * app.post('/orders', transactional(db), async (c) => c.json(await placeOrder(await c.req.json()), 201))
 */
export function transactional<E extends Env = any>(
  db: Database,
  options?: PerRequest<Context<E>, RequestTransactionOptions>,
): MiddlewareHandler<E> {
  const optionsFor = transactionOptions(db, options)
  return function ambientTransaction(c, next): Promise<void> {
    return answer(db, c, (exchange) => transact(db, exchange, optionsFor(c), c, next))
  }
}

/** Gives the response of the handlers after `transactional`, or nothing if another has taken its place. */
async function transact(
  db: Database,
  exchange: WebExchange,
  options: RequestTransactionOptions,
  c: Context,
  next: Next,
): Promise<Response | undefined> {
  const open = new HonoTransaction(c)
  try {
    const response = await respondInTransaction(db, exchange, options, (transaction) => {
      honoRequests.get(c)!.transactions.set(transaction.handler.track!, open)
      return open.handle(transaction, () => downstream(c, next))
    })
    open.ended()
    return response
  } catch (error) {
    open.failed(error, exchange.hasEnded)
    return undefined
  }
}

/** Runs one of the three middlewares, and makes what it gives the request's response. */
async function answer(
  db: Database,
  c: Context,
  respond: (exchange: WebExchange) => Promise<Response | undefined>,
): Promise<void> {
  const known = honoRequests.get(c)?.exchange ?? callerExchange(c.req.raw)
  try {
    const response = await inExchange(c.req.raw, c.env, known, (exchange) => {
      guardHonoRequest(db, c, exchange)
      return respond(exchange)
    })
    if (response) replaceResponse(c, response)
  } catch (error) {
    throw withDefaultAnswer(db, error)
  }
}

async function downstream(c: Context, next: Next): Promise<Response | undefined> {
  await next()
  return c.finalized ? c.res : undefined
}
