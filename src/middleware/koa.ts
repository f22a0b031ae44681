import type { Context, Middleware, Next } from 'koa'
import type { Database } from '../types.js'
import { keepBodyInScope, watchStreamedBody } from './internals/koa-body.js'
import { guardKoaRequest } from './internals/koa-middleware.js'
import { isStreamed } from './lifecycle/body-stream.js'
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
import { runRequestAs, type Continuation } from './lifecycle/request-identity.js'
import { runRequestSession } from './lifecycle/request-session.js'
import { RequestTransaction } from './lifecycle/request-transaction.js'
import { nodeExchange } from './node/exchange.js'

export type { RequestSessionOptions, RequestTransactionOptions }

/**
 * Koa middleware that gives each request a session of its own.
 *
 * @example
 * app.use(session(db, { timeoutMillis: 10_000 }))
 */
export function session(db: Database, options?: PerRequest<Context, RequestSessionOptions>): Middleware {
  const optionsFor = sessionOptions(db, options)
  return function ambientSession(ctx, next): Promise<void> {
    const exchange = nodeExchange(ctx.req, ctx.res)
    const start = (rest: Continuation): void => runRequestSession(db, exchange, optionsFor(ctx), rest)
    return runDownstream(ctx, next, start).finally(() => {
      if (ctx.respond === false) exchange.hijacked()
      else exchange.handOver()
    })
  }
}

/**
 * Koa middleware that runs the middleware after it as the identity that `identify` gives. `identify` runs in
 * the request's session, so it may query.
 *
 * @example
 * app.use(runAs(db, async (ctx) => ({ settings: { 'app.tenant': await logIn(ctx) } })))
 */
export function runAs(db: Database, identify: Identify<Context>): Middleware {
  checkIdentify(db, identify)
  return function ambientIdentity(ctx, next): Promise<void> {
    return runDownstream(ctx, next, (rest) => runRequestAs(db, ctx.req, () => identify(ctx), rest))
  }
}

/**
 * Koa middleware that runs the middleware after it in a transaction, which lasts until they return or, with
 * a streamed body, until its end. An error, a status of 400 or more, or a client that has left rolls back.
 * The client gets a complete success response only after COMMIT.
 *
 * @example
 * router.post('/orders', transactional(db), async (ctx) => {
 *   ctx.body = await placeOrder(ctx.request.body)
 * })
 */
export function transactional(
  db: Database,
  options?: PerRequest<Context, RequestTransactionOptions>,
): Middleware {
  const optionsFor = transactionOptions(db, options)
  return function ambientTransaction(ctx, next): Promise<void> {
    guardKoaRequest(ctx)
    return new Promise((resolve, reject) => {
      // Koa sends a streamed body only once every middleware has returned: none is left to catch an error.
      let returned = false
      let handler: RequestTransaction['handler'] | undefined

      function downstreamReturned(transaction: RequestTransaction): void {
        if (transaction.failed || (ctx.respond !== false && !isStreamed(ctx.body))) return transaction.pass()
        watchStreamedBody(db, ctx, (error) => transaction.fail(error))
        returned = true
        resolve()
      }

      RequestTransaction.run(db, nodeExchange(ctx.req, ctx.res), optionsFor(ctx), {
        handle(transaction): void {
          const downstream = next()
          handler = transaction.handler
          handler.watch(downstream)
          downstream
            .then(() => downstreamReturned(transaction))
            .catch((error: unknown) => transaction.fail(error))
        },
        answersByReturning: () => ctx.respond !== false,
        proceed: resolve,
        forget(): void {
          if (returned) return
          // With a JSON type, Koa would turn the missing body into "null".
          ctx.remove('Content-Type')
          ctx.body = undefined
          ctx.respond = true
        },
        report(error): void {
          // Unless the status was set through Koa, an error handler that sets a body turns it into 200.
          const { status } = ctx
          ctx.status = status
          // An answer from outside may have been Koa's own, after a timeout, and Koa does not answer twice.
          const mayHaveResponded = (handler?.answerFrom ?? 'inside') !== 'inside'
          if (returned || mayHaveResponded) ctx.onerror(toError(error))
          if (!returned) reject((error as Error | undefined) ?? toError(error))
        },
      })
    })
  }
}

/** Runs the middleware after this one in the scope that `start` makes, and settles as they do. */
function runDownstream(ctx: Context, next: Next, start: (rest: Continuation) => void): Promise<void> {
  guardKoaRequest(ctx)
  return new Promise((resolve, reject) => {
    start({
      proceed(): void {
        next()
          .then(() => keepBodyInScope(ctx))
          .then(resolve, reject)
      },
      refuse: (error) => reject(toError(error)),
    })
  })
}
