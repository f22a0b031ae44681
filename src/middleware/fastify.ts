import { STATUS_CODES } from 'node:http'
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
import { AmbientError } from '../errors.js'
import type { Database } from '../types.js'
import {
  checkHandler,
  sessionOptions,
  transactionOptions,
  type PerRequest,
  type RequestSessionOptions,
  type RequestTransactionOptions,
} from './options.js'
import { runRequestSession } from './request-session.js'
import { RequestTransaction, toError } from './request-transaction.js'

export type { RequestSessionOptions, RequestTransactionOptions }

/** What the plugin's hooks and a route's transaction know of one request. */
interface Exchange {
  /** Tells the session that the handler has handed over its response. */
  answered?: () => void
  /** Set while a transaction is open: rolls it back, then lets Fastify go on handling the error. */
  rollBack?: (error: unknown, resume: () => void) => void
  /** An error message that is not for clients. */
  privateMessage?: string
}

/** What `register` itself takes. */
const FASTIFY_OPTIONS = ['prefix', 'logLevel', 'logSerializers']

const exchanges = new WeakMap<FastifyRequest, Exchange>()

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
    app.addHook('onRequest', (request, reply, done) => {
      const exchange: Exchange = {}
      exchanges.set(request, exchange)
      runRequestSession(db, request.raw, reply.raw, optionsFor(request), {
        handle(answered): void {
          exchange.answered = answered
          done()
        },
        refuse: (error) => done(toError(error)),
      })
    })

    app.addHook('onError', (request, _reply, error: Error, done) => {
      const exchange = exchanges.get(request)
      if (exchange && isPrivate(error)) exchange.privateMessage = error.message
      if (exchange?.rollBack) exchange.rollBack(error, done)
      else done()
    })

    app.addHook('onSend', (request, reply, payload, done) => {
      const { answered, privateMessage } = exchanges.get(request) ?? {}
      answered?.()
      done(null, privateMessage ? withoutMessage(payload, privateMessage, reply.statusCode) : payload)
    })

    registered()
  }
  return Object.assign(plugin, {
    [Symbol.for('skip-override')]: true,
    [Symbol.for('fastify.display-name')]: 'pg-ambient',
    [Symbol.for('plugin-meta')]: { name: 'pg-ambient' },
  })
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
    const exchange = exchanges.get(request)
    if (!exchange) throw new TypeError('transactional: register the session plugin for this route')
    const headersAtStart = structuredClone(reply.getHeaders())
    let resume: (() => void) | undefined

    RequestTransaction.run(db, request.raw, reply.raw, optionsFor(request), {
      handle: (transaction): void => {
        exchange.rollBack = (error, done): void => {
          resume = done
          transaction.fail(error)
        }
        send(reply, handler.call(this, request, reply), transaction)
      },
      forget(): void {
        for (const name of Object.keys(reply.getHeaders())) reply.removeHeader(name)
        reply.headers(headersAtStart)
      },
      report(error): void {
        exchange.rollBack = undefined
        if (resume) resume()
        else if (reply.sent || reply.raw.headersSent) abandon(reply, error)
        else reply.send(toError(error))
      },
    })
  }
}

/**
 * Treats a handler's result as Fastify does, but inside the transaction, so that serializers, `onSend` hooks
 * and streams are part of it.
 */
function send(reply: FastifyReply, result: unknown, transaction: RequestTransaction): void {
  if (typeof (result as Partial<PromiseLike<unknown>> | null | undefined)?.then !== 'function') {
    if (result !== undefined && !transaction.failed) reply.send(result)
    return
  }
  Promise.resolve(result)
    .then((payload) => {
      if (transaction.failed) return
      if (payload !== undefined || !(reply.sent || reply.raw.headersSent)) reply.send(payload)
    })
    .catch((error: unknown) => transaction.fail(error))
}

/** Fastify runs no error handler for a reply that was sent or hijacked. */
function abandon(reply: FastifyReply, error: unknown): void {
  reply.log.error({ err: error }, 'The request failed after its reply was sent')
  if (!reply.raw.headersSent) reply.raw.end()
}

function isPrivate(error: Error): boolean {
  return error instanceof AmbientError && 'expose' in error && error.expose === false
}

/** Fastify's default error body repeats the message, whatever the error's `expose` says. */
function withoutMessage(payload: unknown, message: string, status: number): unknown {
  if (typeof payload !== 'string' || !payload.startsWith('{"statusCode":')) return payload
  return payload.replace(JSON.stringify(message), JSON.stringify(STATUS_CODES[status] ?? 'Error'))
}
