import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Captured } from '../../session/als-context.js'
import type { RequestTransaction } from '../lifecycle/request-transaction.js'
import type { RequestScope, Track } from '../lifecycle/steps.js'

/** The transaction of a route, as Fastify's hooks need it. */
export interface RouteTransaction {
  readonly transaction: RequestTransaction
  /** Whether its options keep it from writing. */
  readonly isReadOnly: boolean
  /** Whether `reply.send` has been called with an answer. */
  hasAnswer: boolean
  /** Set when it cannot take the hooks' work, and has to stay open for a streamed body. */
  keepsHooksOut?: boolean
  /** Lets Fastify go on with its hooks, once the transaction has ended. */
  afterCommit?: (() => void) | undefined
  /** Lets Fastify go on handling an error, once the transaction has rolled back. */
  afterRollback?: (() => void) | undefined
  /** Set when the request has left the transaction, by either way. */
  isOver: boolean
}

/** What the plugin's hooks and a route's transaction know of one request. */
export class RequestState {
  readonly scope: RequestScope
  /** Whether the `session` plugin covers the route. */
  hasPlugin = false
  route: RouteTransaction | undefined
  /** An error message that is not for clients. */
  privateMessage: string | undefined
  /** Takes the error of the route's transaction in place of Fastify's error handler. */
  sendError: ((error: unknown) => void) | undefined
  /** Each change of settings so far: the place of the hook that made it, and the scope before it. */
  readonly #changes: { place: number; inEarlierScope: Captured }[] = []

  constructor(scope: RequestScope, reply: FastifyReply) {
    this.scope = scope
    const send = reply.send.bind(reply)
    // The serializer, the hooks and the error handlers all start from here, in the caller's context.
    reply.send = (payload?: unknown): FastifyReply =>
      this.#send(reply, () => send(payload), payload instanceof Error)
  }

  /** The track on which the request's answer is made. */
  get track(): Track {
    const { route } = this
    return route && !route.isOver && !route.afterRollback ? route.transaction.handler.track! : this.scope.root
  }

  noteChange(place: number, inEarlierScope: Captured | undefined): void {
    if (inEarlierScope) this.#changes.push({ place, inEarlierScope })
  }

  /** The scope of a hook that was added at `place`, if a hook that was added later has changed the settings. */
  earlierScope(place: number): Captured | undefined {
    return this.#changes.find((change) => change.place > place)?.inEarlierScope
  }

  #send(reply: FastifyReply, send: () => unknown, isError: boolean): FastifyReply {
    const { route } = this
    if (route) {
      const { transaction } = route
      if (!isError) transaction.answering(reply.statusCode)
      // Fastify runs the error hooks now, or is about to, and would throw at an answer in between.
      if (transaction.failed && !route.isOver) return reply
      // The first answer waits for COMMIT, so Fastify does not know of it yet.
      if (route.afterCommit && !isError) return reply
      route.hasAnswer ||= !isError
    }
    try {
      this.track.resume(send)
    } catch (error) {
      const isLate =
        route?.transaction.failed && (error as { code?: unknown }).code === 'FST_ERR_SEND_INSIDE_ONERR'
      if (!isLate) throw error
    }
    return reply
  }
}

export const states = new WeakMap<FastifyRequest, RequestState>()
