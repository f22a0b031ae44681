import { finished, Stream, type Readable } from 'node:stream'
import type { Context, Middleware } from 'koa'
import type { Database } from '../types.js'
import { isStreamed, scopeBody } from './body-stream.js'
import {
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
 * Koa middleware that gives each request a session of its own.
 *
 * @example
 * app.use(session(db, { timeoutMillis: 10_000 }))
 */
export function session(db: Database, options?: PerRequest<Context, RequestSessionOptions>): Middleware {
  const optionsFor = sessionOptions(db, options)
  return function ambientSession(ctx, next): Promise<void> {
    return new Promise((resolve, reject) => {
      runRequestSession(db, ctx.req, ctx.res, optionsFor(ctx), {
        handle(answered): void {
          next()
            .then(() => keepBodyInScope(db, ctx))
            .finally(() => ctx.respond === false || answered())
            .then(resolve, reject)
        },
        refuse: (error) => reject(toError(error)),
      })
    })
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
    return new Promise((resolve, reject) => {
      // Koa sends a streamed body only once every middleware has returned: none is left to catch an error.
      let returned = false

      function downstreamReturned(transaction: RequestTransaction): void {
        if (transaction.failed || (ctx.respond !== false && !isStreamed(ctx.body))) return transaction.pass()
        keepBodyInScope(db, ctx)
        onBodyFailure(ctx, (error) => transaction.fail(error))
        returned = true
        resolve()
      }

      RequestTransaction.run(db, ctx.req, ctx.res, optionsFor(ctx), {
        handle(transaction): void {
          next()
            .then(() => downstreamReturned(transaction))
            .catch((error: unknown) => transaction.fail(error))
        },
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
          if (returned) ctx.onerror(toError(error))
          else reject((error as Error | undefined) ?? toError(error))
        },
      })
    })
  }
}

/** Koa reads a streamed body after every middleware has returned, outside their scopes. */
function keepBodyInScope(db: Database, ctx: Context): void {
  const body = scopeBody(db, ctx.body)
  if (body !== ctx.body) ctx.body = body
}

/** A bare `pipe`, as Koa 2 and compressing middleware use, leaves the response open when its source fails. */
function onBodyFailure(ctx: Context, listener: (error: Error) => void): void {
  if (!(ctx.body instanceof Stream)) return
  const body = ctx.body as Readable
  finished(body, { writable: false }, (error) => {
    // Koa destroys a body that was replaced unread, or that the response turned out not to need.
    const unwanted = (ctx.body !== body && body.readableFlowing === null) || ctx.res.writableEnded
    if (error && !(unwanted && error.code === 'ERR_STREAM_PREMATURE_CLOSE')) listener(error)
  })
}
