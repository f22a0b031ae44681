import type {
  ContextConfigDefault,
  FastifyBaseLogger,
  FastifyPluginCallback,
  FastifyReply,
  FastifyRequest,
  FastifySchema,
  FastifyTypeProvider,
  FastifyTypeProviderDefault,
  RawReplyDefaultExpression,
  RawRequestDefaultExpression,
  RawServerBase,
  RawServerDefault,
  RouteGenericInterface,
  RouteHandlerMethod,
} from 'fastify'
import type { Database } from '../types.js'
import { placeOf, recordHookOrder } from './internals/fastify-hook-order.js'
import { guardFastifyRoute, ownHooks, rollBackFirst } from './internals/fastify-hooks.js'
import { abandon, callHandler, isPrivate, saveReply, withoutMessage } from './internals/fastify-reply.js'
import { RequestState, states, type RouteTransaction } from './internals/fastify-request.js'
import { toError } from './lifecycle/errors.js'
import {
  checkHandler,
  checkIdentify,
  sessionOptions,
  transactionOptions,
  type Identify,
  type PerRequest,
  type RequestSessionOptions,
  type RequestTransactionOptions,
} from './lifecycle/options.js'
import { runRequestAs, type Continuation } from './lifecycle/request-identity.js'
import { runRequestSession } from './lifecycle/request-session.js'
import { RequestTransaction } from './lifecycle/request-transaction.js'
import { scopeOf } from './lifecycle/steps.js'
import { nodeExchange } from './node/exchange.js'

export type { RequestSessionOptions, RequestTransactionOptions }

type Done = (error?: Error) => void
type Hook = (request: FastifyRequest, reply: FastifyReply, done: Done) => void

/** What `register` itself takes. */
const FASTIFY_OPTIONS = ['prefix', 'logLevel', 'logSerializers']

/**
 * A Fastify plugin that gives each request a session of its own. It applies to the instance that registers
 * it, and to that instance's children.
 *
 * @example
 * app.register(session(db, { timeoutMillis: 10_000 }))
 */
export function session(
  db: Database,
  options?: PerRequest<FastifyRequest, RequestSessionOptions>,
): FastifyPluginCallback {
  const optionsFor = sessionOptions(db, options)
  const plugin: FastifyPluginCallback = (app, given, registered) => {
    const misplaced = Object.keys(given).find((name) => !FASTIFY_OPTIONS.includes(name))
    if (misplaced) {
      return registered(
        new TypeError(`session: pass "${misplaced}" to session(db, options), not to register()`),
      )
    }
    const onRequest: Hook = (request, reply, done) => {
      const rest = restOf(db, onRequest, request, reply, done)
      states.get(request)!.hasPlugin = true
      runRequestSession(db, nodeExchange(request.raw, reply.raw), optionsFor(request), rest)
    }
    recordHookOrder(app)
    app.addHook('onRegister', recordHookOrder)
    app.addHook('onRequest', onRequest).addHook('onError', onError).addHook('onSend', onSend)
    registered()
  }
  return Object.assign(plugin, {
    [Symbol.for('skip-override')]: true,
    [Symbol.for('fastify.display-name')]: 'pg-ambient',
    [Symbol.for('plugin-meta')]: { name: 'pg-ambient' },
  })
}

/**
 * A hook that runs the rest of the request as the identity that `identify` gives. Add it as a `preHandler` of an
 * instance or a route. `identify` runs in the request's session, so it may query.
 *
 * @example
 * app.addHook('preHandler', runAs(db, async (request) => ({ settings: { 'app.tenant': await logIn(request) } })))
 */
export function runAs<Route extends RouteGenericInterface = RouteGenericInterface>(
  db: Database,
  identify: Identify<FastifyRequest<Route>>,
): (request: object, reply: object, done: (error?: Error) => void) => void
export function runAs(db: Database, identify: Identify<FastifyRequest>): Hook {
  checkIdentify(db, identify)
  return function ambientIdentity(request, reply, done): void {
    runRequestAs(db, request.raw, () => identify(request), restOf(db, ambientIdentity, request, reply, done))
  }
}

/**
 * Runs a route's handler in a transaction that lasts until the response is ended. An error, a status of 400
 * or more, or a client that has left rolls back. The client gets a complete success response only after
 * COMMIT. The route needs the `session` plugin.
 *
 * @example
 * app.post('/orders', transactional(db, async (request, reply) => {
 *   reply.code(201)
 *   return placeOrder(request.body)
 * }))
 */
export function transactional<
  Server extends RawServerBase = RawServerDefault,
  Request extends RawRequestDefaultExpression<Server> = RawRequestDefaultExpression<Server>,
  Reply extends RawReplyDefaultExpression<Server> = RawReplyDefaultExpression<Server>,
  Route extends RouteGenericInterface = RouteGenericInterface,
  Config = ContextConfigDefault,
  Schema extends FastifySchema = FastifySchema,
  Provider extends FastifyTypeProvider = FastifyTypeProviderDefault,
  Logger extends FastifyBaseLogger = FastifyBaseLogger,
>(
  db: Database,
  handler: RouteHandlerMethod<Server, Request, Reply, Route, Config, Schema, Provider, Logger>,
  options?: PerRequest<FastifyRequest, RequestTransactionOptions>,
): RouteHandlerMethod<Server, Request, Reply, Route, Config, Schema, Provider, Logger>
export function transactional(
  db: Database,
  handler: RouteHandlerMethod,
  options?: PerRequest<FastifyRequest, RequestTransactionOptions>,
): RouteHandlerMethod {
  const optionsFor = transactionOptions(db, options)
  checkHandler(handler)
  return function ambientTransaction(request, reply): void {
    const state = states.get(request)
    if (!state?.hasPlugin) throw new TypeError('transactional: register the session plugin for this route')
    const given = optionsFor(request)
    let route: RouteTransaction | undefined

    RequestTransaction.run(db, nodeExchange(request.raw, reply.raw), given, {
      handle: (transaction): void => {
        const isReadOnly = Boolean(given.readOnly || given.replica)
        state.route = route = { transaction, isReadOnly, hasAnswer: false, isOver: false }
        callHandler(reply, route, () => handler.call(this, request, reply))
      },
      proceed(): void {
        const { afterCommit } = route!
        Object.assign(route!, { isOver: true, afterCommit: undefined })
        afterCommit?.()
      },
      forget: saveReply(reply),
      report(error): void {
        const resume = route?.afterRollback
        if (route) Object.assign(route, { isOver: true, afterCommit: undefined, afterRollback: undefined })
        // A handler that reported an error may have gone on to hijack the reply.
        if (resume && !reply.sent) resume()
        else if (reply.sent || reply.raw.headersSent) abandon(reply, error)
        else if (state.sendError) state.sendError(error)
        else reply.send(toError(error))
      },
    })
  }
}

/** The rest of a request after `hook`, which is the session's or that of `runAs`. */
function restOf(
  db: Database,
  hook: Hook,
  request: FastifyRequest,
  reply: FastifyReply,
  done: Done,
): Continuation {
  const state = states.get(request) ?? new RequestState(scopeOf(db, request.raw), reply)
  states.set(request, state)
  guardFastifyRoute(request)
  return {
    proceed(inEarlierScope): void {
      state.noteChange(placeOf(hook), inEarlierScope)
      done()
    },
    refuse: (error) => done(toError(error)),
  }
}

function onError(request: FastifyRequest, reply: FastifyReply, error: Error, done: () => void): void {
  const state = states.get(request)
  if (state && isPrivate(error)) state.privateMessage = error.message
  rollBackFirst(request, reply, error, done)
}

function onSend(
  request: FastifyRequest,
  reply: FastifyReply,
  payload: unknown,
  done: (error: null, payload: unknown) => void,
): void {
  const message = states.get(request)?.privateMessage
  nodeExchange(request.raw, reply.raw).handOver()
  done(null, message ? withoutMessage(payload, message, reply.statusCode) : payload)
}
ownHooks.add(onSend)
