import { STATUS_CODES } from 'node:http'
import type { FastifyReply } from 'fastify'
import { AmbientError } from '../../errors.js'
import { afterHandler } from './fastify-hooks.js'
import type { RouteTransaction } from './fastify-request.js'
import { privateKey } from './private-parts.js'

/** Notes the reply's headers and cookies as they are now, and returns what puts them back. */
export function saveReply(reply: FastifyReply): () => void {
  const headers = structuredClone(reply.getHeaders())
  // @fastify/cookie keeps cookies apart until its `onSend` hook moves them into the headers.
  const key = privateKey(reply, 'fastify.reply.setCookies')
  const pending = (): Map<unknown, unknown> | undefined => {
    const cookies: unknown = key && Reflect.get(reply, key)
    return cookies instanceof Map ? cookies : undefined
  }
  const cookies = [...(pending() ?? [])]
  return () => {
    for (const name of Object.keys(reply.getHeaders())) reply.removeHeader(name)
    reply.headers(headers)
    pending()?.clear()
    for (const [name, cookie] of cookies) pending()?.set(name, cookie)
  }
}

/**
 * Calls a handler and treats its result as Fastify does, but inside the transaction, so that serializers, hooks
 * and streams are part of it.
 */
export function callHandler(reply: FastifyReply, route: RouteTransaction, handler: () => unknown): void {
  const { transaction } = route
  // A handler that answers from a callback returns or awaits the reply, which settles when the response is over.
  const then = reply.then.bind(reply)
  reply.then = (fulfilled, rejected): void => {
    if (transaction.handler.caller === 'inside') transaction.handler.awaitsResponse()
    then(fulfilled, rejected)
  }
  const result = handler()
  if (
    result === reply ||
    typeof (result as Partial<PromiseLike<unknown>> | null | undefined)?.then !== 'function'
  ) {
    if (result !== undefined && result !== reply && !transaction.failed) reply.send(result)
    return afterHandler(reply, undefined)
  }
  const promise = Promise.resolve(result)
  transaction.handler.watch(promise)
  afterHandler(reply, promise)
  promise
    .then((payload) => {
      if (transaction.failed) return
      if (payload !== undefined || !(route.hasAnswer || reply.sent || reply.raw.headersSent))
        reply.send(payload)
    })
    .catch((error: unknown) => transaction.fail(error))
}

/** Fastify runs no error handler for a reply that was sent or hijacked. */
export function abandon(reply: FastifyReply, error: unknown): void {
  reply.log.error({ err: error }, 'The request failed after its reply was sent')
  if (!reply.raw.headersSent) reply.raw.end()
}

export function isPrivate(error: Error): boolean {
  return error instanceof AmbientError && 'expose' in error && error.expose === false
}

/** Fastify's default error body repeats the message, whatever the error's `expose` says. */
export function withoutMessage(payload: unknown, message: string, status: number): unknown {
  if (typeof payload !== 'string' || !payload.startsWith('{"statusCode":')) return payload
  return payload.replace(JSON.stringify(message), JSON.stringify(STATUS_CODES[status] ?? 'Error'))
}
