import type { Database } from '../types.js'
import {
  checkHandler,
  sessionOptions,
  transactionOptions,
  type PerRequest,
  type RequestSessionOptions,
  type RequestTransactionOptions,
} from './lifecycle/options.js'
import { runRequestSession } from './lifecycle/request-session.js'
import { inExchange, openExchange } from './web/requests.js'
import { answerUnavailable, isUnavailable, respondInScope } from './web/responses.js'
import { respondInTransaction } from './web/transaction.js'

export type { RequestSessionOptions, RequestTransactionOptions }

/**
 * Wraps a fetch handler, as in Next.js, Bun and Deno, so that each request has a session of its own. It answers
 * the library's 503 and 504 errors with their status, and rejects with any other.
 *
 * @example
 * export const GET = session(db, async () => Response.json(await db.any('SELECT * FROM notes')))
 */
export function session<
  This,
  Req extends Request,
  Rest extends unknown[],
  Result extends Response | undefined,
>(
  db: Database,
  handler: (this: This, request: Req, ...rest: Rest) => Result | PromiseLike<Result>,
  options?: PerRequest<Req, RequestSessionOptions>,
): (this: This, request: Req, ...rest: Rest) => Promise<Response | Extract<Result, undefined>>
export function session(
  db: Database,
  handler: (request: Request, ...rest: unknown[]) => unknown,
  options?: PerRequest<Request, RequestSessionOptions>,
): (request: Request, ...rest: unknown[]) => Promise<unknown> {
  const optionsFor = sessionOptions(db, options)
  checkHandler(handler, 'session')
  return async function ambientSession(this: unknown, request, ...rest) {
    checkRequest('session', request)
    return inExchange(request, rest[0], openExchange(request), (exchange) =>
      respondInScope(
        exchange,
        (continuation) => runRequestSession(db, exchange, optionsFor(request), continuation),
        () => handler.call(this, request, ...rest),
      ).catch((error: unknown) => {
        if (isUnavailable(error)) return answerUnavailable(db, error)
        throw error
      }),
    )
  }
}

/**
 * Runs a fetch handler in a transaction that lasts until it returns or, with a streamed body, until its end. An
 * error, a status of 400 or more, or a client that has left rolls back. The client gets a complete success
 * response only after COMMIT.
 *
 * @example
 * export const POST = session(db, transactional(db, async (request) => {
 *   return Response.json(await placeOrder(await request.json()), { status: 201 })
 * }))
 */
export function transactional<This, Req extends Request, Rest extends unknown[]>(
  db: Database,
  handler: (this: This, request: Req, ...rest: Rest) => Response | PromiseLike<Response>,
  options?: PerRequest<Req, RequestTransactionOptions>,
): (this: This, request: Req, ...rest: Rest) => Promise<Response> {
  const optionsFor = transactionOptions(db, options)
  checkHandler(handler)
  return async function ambientTransaction(request, ...rest) {
    checkRequest('transactional', request)
    return inExchange(request, rest[0], openExchange(request), (exchange) =>
      respondInTransaction(db, exchange, optionsFor(request), () => handler.call(this, request, ...rest)),
    )
  }
}

function checkRequest(where: string, request: Partial<Request> | undefined): void {
  if (typeof request?.url !== 'string' || typeof request.signal?.aborted !== 'boolean') {
    throw new TypeError(`${where}: the handler must be called with a Request as its first argument`)
  }
}
