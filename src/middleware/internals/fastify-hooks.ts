import { types } from 'node:util'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { isStreamed } from '../lifecycle/body-stream.js'
import { beforeScope } from '../lifecycle/steps.js'
import { nodeExchange } from '../node/exchange.js'
import { hooksOf, placeOf } from './fastify-hook-order.js'
import { states, type RequestState } from './fastify-request.js'
import { privatePart, warnOfMissingPart } from './private-parts.js'

/*
 * Makes each hook and the handler of a Fastify route a step of its request. Fastify keeps them on the route's
 * private context, and reads them anew for each request, so they are replaced in place.
 */

type Done = (...args: unknown[]) => void
type Hook = (request: FastifyRequest, ...rest: unknown[]) => unknown
type Handler = (request: FastifyRequest, reply: FastifyReply) => unknown
type Kind = (typeof BEFORE_HANDLER)[number] | (typeof AFTER_HANDLER)[number] | 'preSerialization'
type RouteContext = Record<Kind, Hook[] | null> & { handler: Handler; server: object }

const BEFORE_HANDLER = ['onRequest', 'preParsing', 'preValidation', 'preHandler'] as const
/** Hooks in which a plugin does its later work. They keep the identity that was in force when they were added. */
const AFTER_HANDLER = ['onSend', 'onError', 'onResponse', 'onTimeout', 'onRequestAbort'] as const

/** Contexts, lists of hooks and handlers that have been dealt with. A not-found context shares some of them. */
const guarded = new WeakSet<object>()
/** The plugin's own hooks, which do not query. */
export const ownHooks = new WeakSet<object>()

/** Makes sure that every later hook of this request is a step, and its handler too. */
export function guardFastifyRoute(request: FastifyRequest): void {
  const context = privatePart<RouteContext>(request, 'fastify.context')
  if (context && guarded.has(context)) return
  if (
    !Array.isArray(context?.onRequest) ||
    typeof context.handler !== 'function' ||
    !hooksOf(context.server, 'onRequest').length
  ) {
    return warnOfMissingPart('Fastify', "the route's context")
  }
  guardContext(context)
  // `reply.callNotFound()` goes on in this one.
  const notFound = privatePart<RouteContext | null>(context, 'fastify.404ContextKey')
  if (notFound) guardContext(notFound)
}

function guardContext(context: RouteContext): void {
  guarded.add(context)
  if (!guarded.has(context.handler)) guarded.add((context.handler = handlerAsStep(context.handler)))
  for (const kind of [...BEFORE_HANDLER, 'preSerialization', ...AFTER_HANDLER] as const) {
    const hooks = context[kind]
    if (!hooks || guarded.has(hooks)) continue
    guarded.add(hooks)
    const originals = hooksOf(context.server, kind)
    const keepsIdentity = (AFTER_HANDLER as readonly string[]).includes(kind)
    const places = hooks.map((_, index) => (keepsIdentity ? placeOf(originals[index]) : Infinity))
    const placesOfOthers = places.filter((_, index) => !ownHooks.has(originals[index]!))
    hooks.forEach((hook, index) => (hooks[index] = hookAsStep(hook, kind, places[index]!)))
    if (kind === 'onError') hooks.unshift(rollBackFirst as Hook)
    else if ((kind === 'onSend' || kind === 'preSerialization') && placesOfOthers.length > 0) {
      hooks.unshift(endTransactionFirst(Math.min(...placesOfOthers)))
    }
  }
}

function handlerAsStep(handler: Handler): Handler {
  return function (this: unknown, request, reply) {
    const state = states.get(request)
    if (!state) return handler.call(this, request, reply)
    const result = state.track.step(() => handler.call(this, request, reply))
    if (!state.route) afterHandler(reply, result)
    return result
  }
}

/** Fastify sends nothing for a handler that hijacked its reply, or whose client has left. */
export function afterHandler(reply: FastifyReply, result: unknown): void {
  const exchange = nodeExchange(reply.request.raw, reply.raw)
  const returned = (): void => {
    if (reply.sent) exchange.hijacked()
    else if (types.isPromise(result)) exchange.handOver()
  }
  if (types.isPromise(result)) result.then(returned, returned)
  else returned()
}

function hookAsStep(hook: Hook, kind: Kind, place: number): Hook {
  // These two come at any time, beside a step that is at work, and must not take its place as the latest.
  const interrupts = kind === 'onTimeout' || kind === 'onRequestAbort'
  const makesAnswer = kind === 'onSend' || kind === 'preSerialization'
  return (request, ...rest) => {
    const state = states.get(request)
    if (!state) return beforeScope(request, () => hook(request, ...rest))
    const trackNow = (): RequestState['track'] =>
      makesAnswer || kind === 'preHandler' ? state.track : state.scope.root
    const done = rest.pop() as Done
    // Whatever Fastify does after the hook, such as parsing the body, starts from this callback.
    const call = (): unknown =>
      hook(request, ...rest, (...args: unknown[]) => trackNow().resume(() => done(...args)))
    const inEarlierScope = state.earlierScope(place)
    if (inEarlierScope) return inEarlierScope(call)
    if (interrupts || (makesAnswer && state.route?.keepsHooksOut)) return state.scope.root.resume(call)
    return trackNow().step(call)
  }
}

/** An `onError` hook that lets Fastify go on only once the route's transaction has rolled back. */
export function rollBackFirst(
  request: FastifyRequest,
  _reply: unknown,
  error: unknown,
  done: () => void,
): void {
  const route = states.get(request)?.route
  if (!route || route.isOver) return done()
  route.afterRollback = done
  route.transaction.fail(error, 'reported')
}

/**
 * Makes a hook that goes ahead of the others of its kind, of which the earliest was added at `place`. They run
 * in the route's transaction if it can take them. If it cannot, it is ended first, since a hook that ran beside
 * it would need a second connection and could wait for its locks.
 */
function endTransactionFirst(place: number): Hook {
  return (request, reply, payload, done) => {
    const state = states.get(request)
    const route = state?.route
    if (!route || route.isOver || !route.transaction.isOpen) return (done as Done)()
    const status = payload instanceof Response ? payload.status : (reply as FastifyReply).statusCode
    const cannotTakeWork = route.isReadOnly || !route.transaction.commits(status)
    if (!cannotTakeWork && !state.earlierScope(place)) return (done as Done)()
    if (isStreamed(payload)) {
      // The body is yet to be produced in the transaction.
      route.keepsHooksOut = cannotTakeWork
      return (done as Done)()
    }
    // Fastify takes over the status of a `Response` only after the hooks.
    if (payload instanceof Response) (reply as FastifyReply).code(status)
    route.afterCommit = done as Done
    route.transaction.pass()
  }
}
