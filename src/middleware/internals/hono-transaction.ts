import type { Context } from 'hono'
import { nextTurn } from '../../timers.js'
import { keepsHeaders, statusOf, toError } from '../lifecycle/errors.js'
import { answeredByAnother, type RequestTransaction } from '../lifecycle/request-transaction.js'
import { muteHandlers, saveResponse } from './hono-context.js'
import { observe } from './private-parts.js'

/**
 * One `transactional` of one request. Hono tells of errors and answers only through its context, which the
 * handlers inside the transaction share with the middleware around it.
 */
export class HonoTransaction {
  readonly #c: Context
  readonly #errorAtStart: Error | undefined
  readonly #restoreResponse: () => void
  /** Set once the transaction has begun. */
  #transaction: RequestTransaction | undefined
  /** The error that was kept from Hono's error handler until the rollback. */
  #kept: Error | undefined
  /** Whether a response had been made when that error came. */
  #hadAnswered = false
  #isAnsweredFromOutside = false

  constructor(c: Context) {
    this.#c = c
    this.#errorAtStart = c.error
    this.#restoreResponse = saveResponse(c)
  }

  /** Runs the handlers inside the transaction, and gives their response or rejects with their error. */
  async handle(transaction: RequestTransaction, next: () => Promise<unknown>): Promise<unknown> {
    const { handler } = (this.#transaction = transaction)
    this.#watchEarlierMiddleware(transaction)
    const response = await next()
    // `next` does not reject when a handler throws.
    if (this.#c.error && this.#c.error !== this.#errorAtStart) throw this.#c.error
    // A middleware has answered without waiting for the handlers after it.
    if (handler.isAtWork) handler.answerFrom = 'outside'
    return response
  }

  /** Follows one of those handlers, and gives what Hono is to take for its result. */
  follow(result: Promise<unknown>): Promise<unknown> {
    const transaction = this.#transaction!
    transaction.handler.watch(result)
    return result.then(
      (response) => {
        const isSecondAnswer = this.#isAnsweredFromOutside && response && response !== this.#c.res
        if (isSecondAnswer && transaction.isOpen) transaction.fail(answeredByAnother())
        return response
      },
      (error: unknown) => {
        // The middleware that has answered in its place is no longer there to pass the error on.
        if (transaction.handler.answerFrom === 'outside' && transaction.isOpen) transaction.fail(error)
        if (!(error instanceof Error)) throw error
        return this.#keep(error)
      },
    )
  }

  /** The transaction has ended as its status decided. */
  ended(): void {
    if (this.#transaction!.handler.answerFrom === 'outside') muteHandlers(this.#c, this.#transaction!)
  }

  /** The transaction has failed. Throws the error for Hono's error handler, unless the request has its answer. */
  failed(error: unknown, isOver: boolean): void {
    const c = this.#c
    if (this.#transaction) muteHandlers(c, this.#transaction)
    // The error handler of a sub-app has had an error, or that of the app has had one of earlier middleware.
    const isHandled = c.error && c.error !== this.#errorAtStart && c.error !== this.#kept
    const looksStored = c.finalized && c.res.status < 300
    if (isOver || (isHandled && !looksStored)) return
    // The headers of a handler that never answered stay, since they may be meant for this very error.
    if (!this.#kept || error !== this.#kept || this.#hadAnswered || !keepsHeaders(error))
      this.#restoreResponse()
    c.status(statusOf(error) as 500)
    // Hono's error handler takes only an `Error`.
    throw toError(error)
  }

  /**
   * Hono would run its error handler now, inside the transaction. Instead, the middleware in between sees the error
   * and an empty response with its status, and the error is thrown again after the rollback.
   */
  #keep(error: Error): Response {
    const c = this.#c
    const status = statusOf(error) as 500
    if (!this.#transaction!.isOpen) return new Response(null, { status })
    this.#hadAnswered ||= c.finalized && !this.#kept
    c.error = this.#kept = error
    return (c.res = c.newResponse(null, status))
  }

  /** Rolls back when earlier middleware, such as a timeout, fails or answers the request without the handler. */
  #watchEarlierMiddleware(transaction: RequestTransaction): void {
    const { handler } = transaction
    const wasFinalized = this.#c.finalized
    observe(this.#c, 'error', (error) => {
      if (error && error !== this.#errorAtStart && handler.caller !== 'inside') transaction.giveUp(error)
    })
    observe(this.#c, 'finalized', (finalized) => {
      if (!finalized || wasFinalized || !handler.isAtWork || handler.caller === 'inside') return
      this.#isAnsweredFromOutside = true
      // It may be the handler's own answer, from a callback that lost its context. Then it is about to return.
      nextTurn(() => {
        if (transaction.isOpen && handler.isAtWork) transaction.fail(answeredByAnother())
      })
    })
  }
}
