import type { IncomingMessage, ServerResponse } from 'node:http'
import { isSuccess, statusOf, toError } from '../lifecycle/errors.js'
import type { AdmitsSuccess, HeldResponse } from '../lifecycle/exchange.js'
import { breakOff } from './connection.js'
import { readHead, restoreHead, setStatus, type Head } from './head.js'
import { guardAgainstLateAnswers } from './late-answers.js'
import { ResponseGate, type GateOwner } from './response-gate.js'

/** A `ServerResponse` that waits for its transaction, and what becomes of it when that fails. */
export class HeldNodeResponse implements HeldResponse {
  readonly #req: IncomingMessage
  readonly #res: ServerResponse
  readonly #gate: ResponseGate
  readonly #brokenOff: () => void
  readonly #finishListenersAtStart: number
  /** The headers that earlier middleware had set, which belong on an error response too. */
  #errorHead: Head

  constructor(
    req: IncomingMessage,
    res: ServerResponse,
    owner: GateOwner & { readonly brokenOff: () => void },
  ) {
    this.#req = req
    this.#res = res
    this.#errorHead = { ...readHead(res), status: 500, message: '' }
    this.#finishListenersAtStart = res.listenerCount('finish')
    this.#brokenOff = owner.brokenOff
    this.#gate = new ResponseGate(req, res, owner)
  }

  get status(): number {
    return this.#gate.status
  }

  get statusAtEnd(): number | undefined {
    return this.#gate.statusAtEnd
  }

  get isPiped(): boolean {
    return this.#gate.isPiped
  }

  get isAwaited(): boolean {
    return this.#res.listenerCount('finish') > this.#finishListenersAtStart
  }

  release(): void {
    this.#gate.open()
  }

  discard(error: unknown, how: { keepHeaders: boolean; forget(): void }): void {
    const res = this.#res
    this.#errorHead = { ...this.#errorHead, status: statusOf(error) }
    const hadAnswered = this.#gate.discard()
    if (res.headersSent) {
      // This comes before the error handlers run: one that ends the response would complete it.
      this.breakOff(toError(error))
    } else if (hadAnswered || !how.keepHeaders) {
      how.forget()
      restoreHead(res, this.#errorHead)
    } else if (isSuccess(res.statusCode)) {
      setStatus(res, this.#errorHead.status)
    }
  }

  guard(admits: AdmitsSuccess): void {
    guardAgainstLateAnswers(this.#res, this.#errorHead, admits)
  }

  breakOff(error: Error): void {
    breakOff(this.#req, this.#res, error)
    this.#brokenOff()
  }
}
