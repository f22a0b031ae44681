import type { IncomingMessage, ServerResponse } from 'node:http'
import { capture, type Captured } from '../../session/als-context.js'
import type { Session } from '../../types.js'
import type { AnswerListener, HttpExchange, HeldResponse } from '../lifecycle/exchange.js'
import { serverTimingOf } from '../lifecycle/server-timing.js'
import { findScope } from '../lifecycle/steps.js'
import { closeReason, isClosed, onClose } from './connection.js'
import { storeHead } from './head.js'
import { HeldNodeResponse } from './held-response.js'
import { scopeListeners } from './listeners.js'
import { interceptEnd, type Send } from './response-end.js'

const exchanges = new WeakMap<ServerResponse, NodeExchange>()

/** The one exchange of a request on Node's own HTTP server. */
export function nodeExchange(req: IncomingMessage, res: ServerResponse): NodeExchange {
  let exchange = exchanges.get(res)
  if (!exchange) exchanges.set(res, (exchange = new NodeExchange(req, res)))
  return exchange
}

/** A request and its response on Node's own HTTP server, as Express, Koa and Fastify have them. */
export class NodeExchange implements HttpExchange {
  readonly request: IncomingMessage & { originalUrl?: string; upgrade?: boolean }
  readonly #res: ServerResponse
  readonly #closeListeners: (() => void)[] = []
  readonly #endListeners: (() => void)[] = []
  readonly #handOverListeners: (() => void)[] = []
  #keepsScopes = false

  constructor(req: IncomingMessage, res: ServerResponse) {
    this.request = req
    this.#res = res
  }

  get name(): string {
    const { method, originalUrl, url } = this.request
    return `${method} ${(originalUrl ?? url ?? '').split('?', 1)[0]}`
  }

  get gone(): Error | undefined {
    return isClosed(this.request, this.#res) ? closeReason(this.#res) : undefined
  }

  get hasBegun(): boolean {
    return this.#res.headersSent
  }

  get hasEnded(): boolean {
    // While a transaction holds the response, an own property only pretends that it has ended.
    return this.#res.writableEnded && !Object.hasOwn(this.#res, 'writableEnded')
  }

  keepScopes(): void {
    if (this.#keepsScopes) return
    this.#keepsScopes = true
    const res = this.#res
    res.on('pipe', () => this.handOver())
    scopeListeners(this.request)
    scopeListeners(res)
    // Middleware that came before the first session does its last work in that session.
    const end = this.#inScope(res.end.bind(res) as Send, capture())
    const endAndTell: Send = (...args) => {
      const result = end(...args)
      this.#tell(this.#endListeners)
      return result
    }
    interceptEnd(res, endAndTell, (wrapper) => this.#keepScopeOf(wrapper))
  }

  onClose(listener: () => void): void {
    if (isClosed(this.request, this.#res)) return listener()
    const inScope = capture()
    // One listener on the response serves them all, since Node warns at eleven.
    const isFirst = this.#closeListeners.push(() => inScope(listener)) === 1
    if (isFirst) onClose(this.request, this.#res, () => this.#tell(this.#closeListeners))
  }

  onEnd(listener: () => void): void {
    if (this.hasEnded) listener()
    else this.#endListeners.push(listener)
  }

  onHandOver(listener: () => void): void {
    this.#handOverListeners.push(listener)
  }

  /** The handler has handed over its response. From now on a disconnect ends the request's sessions. */
  handOver(): void {
    this.#tell(this.#handOverListeners)
  }

  /** The handler has returned, and kept the response for itself. After an upgrade it will never be ended. */
  hijacked(): void {
    this.handOver()
    if (this.request.upgrade) this.#tell(this.#endListeners)
  }

  addServerTiming(session: Session): void {
    const res = this.#res
    const writeHead = res.writeHead.bind(res)
    res.writeHead = (...args: unknown[]): ServerResponse => {
      storeHead(res, args)
      res.setHeader(
        'Server-Timing',
        [res.getHeader('Server-Timing') ?? [], serverTimingOf(session)].flat().join(', '),
      )
      return writeHead(res.statusCode)
    }
  }

  hold(listener: AnswerListener): HeldResponse {
    return new HeldNodeResponse(this.request, this.#res, {
      answering: () => listener.answering(),
      answered: () => listener.answered(),
      brokenOff: () => this.handOver(),
      keepScopeOf: (wrapper) => this.#keepScopeOf(wrapper),
    })
  }

  /** Middleware that wraps `res.end` does its last work there. That keeps its scope, whoever ends the response. */
  #keepScopeOf(wrapper: Send): Send {
    return this.#inScope(wrapper, this.#captureCaller())
  }

  /** Makes `end` run in the given scope, and its callback in that of whoever passed the callback. */
  #inScope(end: Send, inScope: Captured): Send {
    return (...args) => {
      const scoped = args.map((arg) => {
        if (typeof arg !== 'function') return arg
        const inCallerScope = this.#captureCaller()
        return (...results: unknown[]) => inCallerScope(() => (arg as Send).apply(this.#res, results))
      })
      return inScope(() => end.apply(this.#res, scoped))
    }
  }

  #captureCaller(): Captured {
    return findScope(this.request)!.capture()
  }

  #tell(listeners: (() => void)[]): void {
    for (const listener of listeners.splice(0)) listener()
  }
}
