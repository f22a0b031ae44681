import { IncomingMessage, ServerResponse } from 'node:http'
import type { Session } from '../../types.js'
import type { HttpExchange, HeldResponse } from '../lifecycle/exchange.js'
import { serverTimingOf } from '../lifecycle/server-timing.js'
import { breakOff, onClose } from '../node/connection.js'

/**
 * A `Response` that waits for its transaction. Nothing reaches the client until the library returns it, so
 * there is nothing to intercept, and a late answer has nowhere to go.
 */
export class HeldWebResponse implements HeldResponse {
  /** Set when the handler has returned its response. */
  status = 200
  readonly statusAtEnd = undefined
  readonly isPiped = false
  readonly isAwaited = false
  /** Is told that the response will never be complete. */
  onDiscard: ((error: unknown) => void) | undefined

  release(): void {}

  guard(): void {}

  discard(error: unknown): void {
    this.onDiscard?.(error)
  }

  breakOff(error: Error): void {
    this.onDiscard?.(error)
  }
}

/** A `Request` and the `Response` that is returned for it, as fetch handlers and Hono have them. */
export class WebExchange implements HttpExchange {
  /** The scope is kept under the exchange, because a caller may pass one `Request` to a handler many times. */
  readonly request: object = this
  readonly webRequest: Request
  gone: Error | undefined
  hasBegun = false
  hasEnded = false
  /** The response of the transaction that began last. */
  held: HeldWebResponse | undefined
  /** What lies beneath, where @hono/node-server is the server. */
  readonly #onNode: [IncomingMessage, ServerResponse] | undefined
  readonly #timedSessions: Session[] = []
  readonly #closeListeners: (() => void)[] = []
  readonly #endListeners: (() => void)[] = []
  readonly #handOverListeners: (() => void)[] = []
  readonly #onAbort = (): void => this.close()

  /** `environment` is what the server passed beside the request. */
  constructor(webRequest: Request, environment: unknown) {
    this.webRequest = webRequest
    if (webRequest.signal.aborted) this.close()
    else webRequest.signal.addEventListener('abort', this.#onAbort)
    const { incoming, outgoing } = Object(environment) as Record<string, unknown>
    if (!(incoming instanceof IncomingMessage && outgoing instanceof ServerResponse)) return
    this.#onNode = [incoming, outgoing as ServerResponse]
    // That server does not abort the signal of a pipelined request that is waiting for its turn.
    if (!outgoing.socket) onClose(...this.#onNode, this.#onAbort)
  }

  get name(): string {
    const { method, url } = this.webRequest
    return `${method} ${new URL(url).pathname}`
  }

  /** What to add to the `Server-Timing` header, or '' if no session asked for that. */
  get serverTiming(): string {
    return this.#timedSessions.map(serverTimingOf).join(', ')
  }

  /** A `Request` has no callbacks but its body's promises, which keep the scope that awaits them. */
  keepScopes(): void {}

  onClose(listener: () => void): void {
    if (this.gone) listener()
    else this.#closeListeners.push(listener)
  }

  onEnd(listener: () => void): void {
    if (this.hasEnded) listener()
    else this.#endListeners.push(listener)
  }

  onHandOver(listener: () => void): void {
    this.#handOverListeners.push(listener)
  }

  addServerTiming(session: Session): void {
    this.#timedSessions.push(session)
  }

  hold(): HeldResponse {
    return (this.held = new HeldWebResponse())
  }

  /** The server has been given a response whose body is still to be produced. */
  handOver(): void {
    this.hasBegun = true
    tell(this.#handOverListeners)
  }

  /** Cuts a streamed response so that every client sees it. Where this is out of reach, failing its body must do. */
  breakOff(error: Error): void {
    const [req, res] = this.#onNode ?? []
    if (!req || !res?.headersSent || this.hasEnded) return
    // The server keeps no record of a `Connection: close` that it has sent, so the cut must allow for one.
    res.shouldKeepAlive = false
    breakOff(req, res, error)
  }

  /** The request is over. A transaction that is still open has been left out of the response, and rolls back. */
  end(): void {
    this.hasEnded = true
    tell(this.#endListeners)
    this.close()
  }

  /** Nothing more can reach the client. */
  close(): void {
    // Servers differ in the reason that they give the signal, and some give a string.
    this.gone ??= new DOMException('The connection closed before the response was complete', 'AbortError')
    this.webRequest.signal.removeEventListener('abort', this.#onAbort)
    tell(this.#closeListeners)
  }
}

function tell(listeners: (() => void)[]): void {
  for (const listener of listeners.splice(0)) listener()
}
