import type { Context, Next } from 'hono'
import type { Database } from '../../types.js'
import { beforeScope, findScope, type RequestScope, type Track } from '../lifecycle/steps.js'
import type { WebExchange } from '../web/exchange.js'
import { withDefaultAnswer } from './hono-context.js'
import type { HonoTransaction } from './hono-transaction.js'
import { warnOfMissingPart } from './private-parts.js'

/*
 * Makes each handler of a Hono app a step of its request. The router keeps each handler in a pair with its route,
 * and Hono reads the pair only when the handler's turn comes, so the handler is replaced in place.
 */

type Handler = (c: Context, next: Next) => unknown
type Pair = [handler: Handler, route: unknown]

interface HonoRequest {
  readonly db: Database
  readonly exchange: WebExchange
  readonly transactions: Map<Track, HonoTransaction>
}

export const honoRequests = new WeakMap<Context, HonoRequest>()
const guarded = new WeakSet<Pair>()

/** Makes sure that every later handler of this request is a step. */
export function guardHonoRequest(db: Database, c: Context, exchange: WebExchange): void {
  if (honoRequests.has(c)) return
  honoRequests.set(c, { db, exchange, transactions: new Map() })
  const pairs = matchedPairs(c)
  if (!pairs) return warnOfMissingPart('Hono', "the request's handlers")
  for (const pair of pairs) {
    if (guarded.has(pair)) continue
    guarded.add(pair)
    pair[0] = asStep(pair[0])
  }
}

/** Hono keeps the router's result behind a getter whose symbol has no description. */
function matchedPairs({ req }: Context): Pair[] | undefined {
  for (const key of Object.getOwnPropertySymbols(Object.getPrototypeOf(req))) {
    const matches = (Reflect.get(req, key) as [unknown] | undefined)?.[0]
    const pairs = Array.isArray(matches) ? matches.map((match: [Pair] | undefined) => match?.[0]) : []
    if (pairs.length > 0 && pairs.every((pair) => typeof pair?.[0] === 'function')) return pairs as Pair[]
  }
  return undefined
}

function asStep(handler: Handler): Handler {
  return (c, next) => {
    const request = honoRequests.get(c)
    const scope = request && findScope(request.exchange.request)
    if (!scope) return beforeScope(c, () => handler(c, next))
    const track = scope.callerStep?.track ?? scope.innermost
    const open = request.transactions.get(track)
    // Hono calls its error handler, and the one for "not found", in the context in which `next` was called.
    const result = track.step(async () => await handler(c, () => trackOfCaller(scope, track).resume(next)))
    if (open) return open.follow(result)
    return result.catch((error: unknown) => Promise.reject(withDefaultAnswer(request.db, error)))
  }
}

/** A handler hands the request on in its own track, or in that of a transaction which it has begun. */
function trackOfCaller(scope: RequestScope, own: Track): Track {
  const track = scope.currentTrack(own)
  return own.contains(track) ? track : own
}
