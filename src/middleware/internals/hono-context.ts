import type { Context } from 'hono'
import type { Database } from '../../types.js'
import type { RequestTransaction } from '../lifecycle/request-transaction.js'
import { answerUnavailable, isUnavailable } from '../web/responses.js'

/** Makes `response` the request's. A plain assignment would copy the last response's headers onto it. */
export function replaceResponse(c: Context, response: Response): void {
  if (c.finalized && c.res === response) return
  c.res = undefined
  c.res = response
}

/** Notes the headers that earlier middleware has set, and returns what drops all but those. */
export function saveResponse(c: Context): () => void {
  const headers = new Headers(c.newResponse(null, 200).headers)
  return () => replaceResponse(c, new Response(null, { status: 500, headers }))
}

/**
 * Keeps the handlers inside a transaction that has failed from touching the response. They may still be running,
 * and they share the context with the error handler.
 */
export function muteHandlers(c: Context, { handler }: RequestTransaction): void {
  const isLate = (): boolean => handler.caller === 'inside'
  const { header, status } = c
  c.header = (...args: unknown[]): void => void (isLate() || Reflect.apply(header, c, args))
  c.status = (code): void => void (isLate() || status(code))
  // An inner transaction may have muted its handlers already.
  const found = Object.getOwnPropertyDescriptor(c, 'res')
  const beneath = Object.create(Object.getPrototypeOf(c) as object, found ? { res: found } : {}) as object
  Object.defineProperty(c, 'res', {
    configurable: true,
    get: (): unknown => (isLate() ? new Response(null, { status: 500 }) : Reflect.get(beneath, 'res', c)),
    set(response: Response | undefined): void {
      if (isLate()) response?.body?.cancel().catch(() => {})
      else Reflect.set(beneath, 'res', response, c)
    },
  })
}

/** Hono's default error handler answers 500 to every error but one that has a `getResponse` method. */
export function withDefaultAnswer(db: Database, error: unknown): unknown {
  if (!isUnavailable(error) || 'getResponse' in error) return error
  return Object.defineProperty(error, 'getResponse', { value: () => answerUnavailable(db, error) })
}
