import { Context } from '../../session/als-context.js'
import { WebExchange } from './exchange.js'
import { endExchangeWith } from './responses.js'

const current = new Context<WebExchange>()
const latest = new WeakMap<Request, WebExchange>()

/** The exchange of this request that the calling code is part of, by its async context. */
export function callerExchange(request: Request): WebExchange | undefined {
  const exchange = current.current
  return exchange?.webRequest === request ? exchange : undefined
}

/** As `callerExchange`, but a caller whose context tells nothing gets the exchange that is under way. */
export function openExchange(request: Request): WebExchange | undefined {
  return callerExchange(request) ?? latest.get(request)
}

/** Runs `respond` in the `known` exchange, or else in a new one, which ends with the response that it gives. */
export function inExchange<Result>(
  request: Request,
  environment: unknown,
  known: WebExchange | undefined,
  respond: (exchange: WebExchange) => Promise<Result>,
): Promise<Result | Response> {
  if (known) return respond(known)
  const exchange = new WebExchange(request, environment)
  latest.set(request, exchange)
  exchange.onEnd(() => latest.get(request) === exchange && latest.delete(request))
  return current.run(exchange, () => endExchangeWith(exchange, () => respond(exchange)))
}
