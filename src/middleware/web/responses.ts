import { STATUS_CODES } from 'node:http'
import { AmbientError } from '../../errors.js'
import { internalsOf } from '../../session/runtime.js'
import type { Database } from '../../types.js'
import { statusOf } from '../lifecycle/errors.js'
import type { Continuation } from '../lifecycle/request-identity.js'
import { Body, isAtHand, isResponse, withHeader, type BodyWatcher } from './body.js'
import type { WebExchange } from './exchange.js'

/** Earlier middleware may drop a streamed response unread. Its session must not last for ever. */
const UNREAD_AFTER_MILLIS = 60_000

/** Runs `handle` in the scope that `start` makes. A streamed body is produced in that scope too. */
export function respondInScope<Result>(
  exchange: WebExchange,
  start: (rest: Continuation) => void,
  handle: () => Result,
): Promise<Awaited<Result> | Response> {
  const respond = async (): Promise<Awaited<Result> | Response> => relay(exchange, await handle(), {})
  return new Promise((resolve, reject) => start({ proceed: () => resolve(respond()), refuse: reject }))
}

/** Ends the exchange with the response that `respond` gives. It is for the outermost of a request's layers. */
export async function endExchangeWith<Result>(
  exchange: WebExchange,
  respond: () => Promise<Result>,
): Promise<Result | Response> {
  const end = (): void => exchange.end()
  try {
    const response = await relay(exchange, await respond(), {
      ended: end,
      failed: end,
      cancelled(): void {
        exchange.close()
        end()
      },
      unread: { millis: UNREAD_AFTER_MILLIS, call: end },
    })
    if (isResponse(response) && !isAtHand(response)) exchange.handOver()
    else end()
    const { serverTiming } = exchange
    return serverTiming && isResponse(response)
      ? withHeader(response, 'Server-Timing', serverTiming)
      : response
  } catch (error) {
    end()
    throw error
  }
}

/** Takes over a streamed body, so that it is read in the current scope. Anything else passes as it is. */
async function relay<Result>(
  exchange: WebExchange,
  response: Result,
  watcher: BodyWatcher,
): Promise<Result | Response> {
  if (!isResponse(response) || isAtHand(response)) return response
  const body = new Body(response)
  await body.readAhead()
  if (body.hasEnded) return body.toWhole()
  if (exchange.webRequest.method !== 'HEAD') return body.toStream(watcher)
  // Servers drop the body of an answer to HEAD without reading or cancelling it.
  body.cancel(new DOMException('The answer to HEAD has no body', 'AbortError'))
  return body.toHead()
}

/** Whether this is one of the library's errors that stand for 503 or 504. */
export function isUnavailable(error: unknown): error is AmbientError {
  return error instanceof AmbientError && 'status' in error
}

/** The answer to such an error. Its message may name other requests, so that goes to `onError` alone. */
export function answerUnavailable(db: Database, error: AmbientError): Response {
  internalsOf('session', db).report(error)
  const status = statusOf(error)
  return new Response(STATUS_CODES[status], { status })
}
