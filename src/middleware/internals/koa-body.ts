import { finished, Stream, type Readable } from 'node:stream'
import type { Context } from 'koa'
import { runtimeOf } from '../../session/runtime.js'
import { now, startTimer, type Timer } from '../../timers.js'
import type { Database } from '../../types.js'
import { scopeBody } from '../lifecycle/body-stream.js'
import { bodyNotSent } from '../lifecycle/errors.js'
import { nodeExchange } from '../node/exchange.js'

/** Koa reads a streamed body after every middleware has returned, outside their scopes. */
export function keepBodyInScope(ctx: Context, onRead?: () => void): void {
  const body = scopeBody(ctx.body, onRead)
  if (body !== ctx.body) ctx.body = body
}

/** Keeps the body of a transaction in its scope, and calls `fail` if the body breaks or is never sent. */
export function watchStreamedBody(db: Database, ctx: Context, fail: (error: Error) => void): void {
  let lastRead = now()
  keepBodyInScope(ctx, () => (lastRead = now()))
  onBodyFailure(ctx, fail)
  if (ctx.respond === false) return

  // Koa sends the body once earlier middleware has returned. If that waits for a row that the transaction has
  // locked, each waits for the other, and PostgreSQL cannot see it.
  const { acquireTimeoutMillis } = runtimeOf('transactional', db).options
  let timer: Timer | undefined
  function check(): void {
    if (ctx.res.headersSent) return
    const left = lastRead + acquireTimeoutMillis - now()
    if (left > 0) timer = startTimer(check, left).unref()
    else fail(bodyNotSent(acquireTimeoutMillis))
  }
  check()
  ctx.res.once('pipe', () => timer?.clear())
  nodeExchange(ctx.req, ctx.res).onClose(() => timer?.clear())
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
