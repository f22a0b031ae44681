import { runtimeOf } from '../../session/runtime.js'
import type { Database } from '../../types.js'
import { bodyNotSent, isRedirect, toError } from '../lifecycle/errors.js'
import type { RequestTransactionOptions } from '../lifecycle/options.js'
import { RequestTransaction } from '../lifecycle/request-transaction.js'
import { Body, isAtHand, isResponse } from './body.js'
import type { WebExchange } from './exchange.js'

/**
 * Runs `handle` in a transaction, and gives its response. A whole response is given once the transaction has
 * ended, and a failure rejects in its place. A streamed one is given at once: the end of its body waits for the
 * transaction, and a failure breaks it off.
 */
export function respondInTransaction(
  db: Database,
  exchange: WebExchange,
  options: RequestTransactionOptions,
  handle: (transaction: RequestTransaction) => unknown,
): Promise<Response> {
  return new Promise((resolve, reject) => {
    let body: Body | undefined
    let proceed: () => void

    /** Lets the transaction end. It fulfils only if the response may then be completed. */
    function finish(transaction: RequestTransaction): Promise<void> {
      transaction.pass()
      return new Promise((finished) => (proceed = finished))
    }

    async function respond(transaction: RequestTransaction): Promise<Response> {
      const response = await handle(transaction)
      if (!isResponse(response)) throw new TypeError('transactional: the handler must return a Response')
      // `Response.error()` has the status 0.
      held.status = response.status || 500
      if (isAtHand(response)) return finish(transaction).then(() => response)

      body = new Body(response)
      if (transaction.failed) {
        body.cancel(new DOMException('The request has failed', 'AbortError'))
        return response
      }
      await body.readAhead()
      if (!body.hasEnded && exchange.webRequest.method === 'HEAD') {
        // Nobody will read it, but its source may have work to do in the transaction.
        await body.drain()
        return finish(transaction).then(() => body!.toHead())
      }
      await body.holdFrom(completeAt(response))
      if (body.hasEnded) return finish(transaction).then(() => body!.toWhole())

      const millis = runtimeOf('transactional', db).options.acquireTimeoutMillis
      return body.toStream({
        ended: () => finish(transaction),
        failed(error): void {
          transaction.fail(error)
          exchange.breakOff(toError(error))
        },
        cancelled: () =>
          transaction.fail(exchange.gone ?? new DOMException('The body was cancelled', 'AbortError')),
        unread: { millis, call: () => transaction.fail(bodyNotSent(millis)) },
      })
    }

    RequestTransaction.run(db, exchange, options, {
      handle(transaction): void {
        respond(transaction).then(
          (response) => transaction.failed || resolve(response),
          (error: unknown) => transaction.fail(error),
        )
      },
      proceed: () => proceed(),
      report: reject,
    })
    const held = exchange.held!
    held.onDiscard = (error): void => {
      exchange.breakOff(toError(error))
      body?.cancel(error)
      reject(error)
    }
  })
}

/** How many bytes of its body make a response complete for the client, which follows a redirect at once. */
function completeAt({ status, headers }: Response): number {
  if (isRedirect(status)) return 0
  const length = Number(headers.get('content-length') ?? NaN)
  return Number.isNaN(length) ? Infinity : length
}
