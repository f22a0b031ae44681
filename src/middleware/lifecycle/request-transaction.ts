import createDebug from 'debug'
import { captureContexts, type Captured } from '../../session/als-context.js'
import { markAsRequestTransaction } from '../../session/runtime.js'
import { nextTurn, startTimer, type Timer } from '../../timers.js'
import type { Database } from '../../types.js'
import { isSuccess, keepsHeaders, toError } from './errors.js'
import type { AdmitsSuccess, HttpExchange, HeldResponse } from './exchange.js'
import { Handler } from './handler.js'
import type { RequestTransactionOptions } from './options.js'
import { scopeOf, Track } from './steps.js'

const debug = createDebug('pg-ambient:http')

/** How long a rollback may wait for a statement that is still running, before that is cancelled. */
const CANCEL_AFTER_MILLIS = 250
/** How long an answer from a lost context waits for a handler that is still at work. */
const HANDLER_PATIENCE_MILLIS = 1000

/** Rolls back a request that was answered in good order, with a status that does not commit. */
const DECLINED = new Error('The status of the response does not commit')

/** What a request's transaction needs from a framework. All but `handle` run outside the transaction. */
export interface TransactionHost {
  /** Runs the handler. The transaction ends with the response, or with a call of `pass` or `fail`. */
  handle(transaction: RequestTransaction): void
  /** Carries on after `pass`, once the transaction has ended as the handler meant it to. */
  proceed?(): void
  /** Drops the framework's own record of a response that will not be sent. */
  forget?(): void
  /** Hands an error to the error handlers. The status is an error's already, unless the headers are out. */
  report(error: unknown): void
  /** True where a handler answers by returning, so that an answer before then is somebody else's. */
  answersByReturning?(): boolean
}

/**
 * A transaction that lasts as long as a response, and lets it complete only once the outcome is known.
 *
 *     open -> ending -> released    It ended as the status decided, and the response is let through.
 *       \_______\_____> failed      It ended otherwise, and the error is with the error handlers.
 *
 * While it is `ending`, the status has decided, but the core may still be waiting for pending work.
 */
export class RequestTransaction {
  readonly handler = new Handler()
  readonly #db: Database
  readonly #exchange: HttpExchange
  readonly #host: TransactionHost
  readonly #commitIf: (status: number) => boolean
  readonly #response: HeldResponse
  /** The track that the request was on before the transaction, and goes on with after it. */
  readonly #outerTrack: Track
  /** Cancels the running statement. A transaction that joins another has none, or it would be a savepoint. */
  readonly #controller: AbortController | undefined
  #state: 'open' | 'ending' | 'released' | 'failed' = 'open'
  /** The first thing to go wrong on the HTTP side. */
  #failure: { error: unknown } | undefined
  /** Set when the status has decided on a rollback. `cancelled` if the handler was cut short for that. */
  #declined: 'plainly' | 'cancelled' | undefined
  /** The status that the handler left behind. A timeout's error handler may still overwrite a refusal. */
  #statusAtPass: number | undefined
  #cancelTimer: Timer | undefined
  #inTransaction: Captured | undefined
  #admitsLateSuccess: AdmitsSuccess | undefined

  /** Runs `host.handle` in a transaction of the request's session. */
  static run(
    db: Database,
    exchange: HttpExchange,
    { commitIf = isSuccess, ...options }: RequestTransactionOptions,
    host: TransactionHost,
  ): void {
    const scope = scopeOf(db, exchange.request)
    const track = scope.currentTrack()
    if (!scope.databases.has(db)) scope.databases.set(db, {})
    track.step(() => {
      exchange.keepScopes()
      const transaction = new RequestTransaction(db, exchange, host, commitIf, track)
      transaction.#run(options).catch((error: unknown) => {
        debug('the response could not be sent: %s', toError(error).name)
        transaction.#response.breakOff(toError(error))
      })
    })
  }

  private constructor(
    db: Database,
    exchange: HttpExchange,
    host: TransactionHost,
    commitIf: (status: number) => boolean,
    outerTrack: Track,
  ) {
    this.#db = db
    this.#exchange = exchange
    this.#host = host
    this.#commitIf = commitIf
    this.#outerTrack = outerTrack
    this.#controller = db.session?.inTransaction ? undefined : new AbortController()
    this.#response = exchange.hold({
      answering: () => this.answering(),
      answered: () => {
        if (this.handler.progress === 'running') this.handler.heard('answered')
      },
    })
  }

  /** Whether the request is bound to end in an error, whatever the handler does now. */
  get failed(): boolean {
    return this.#failure !== undefined || this.#state === 'failed'
  }

  /** Whether the outcome is still to be decided. */
  get isOpen(): boolean {
    return this.#state === 'open' && !this.#failure
  }

  /** Whether a response with this status commits. Throws if `commitIf` does, or gives no boolean. */
  commits(status: number): boolean {
    const verdict: unknown = this.#commitIf(status)
    if (typeof verdict !== 'boolean')
      throw new TypeError('transactional: "commitIf" must return true or false')
    return verdict
  }

  /** The handler is done, and leaves the rest of the response to others. */
  pass(): void {
    const { handler } = this
    if (handler.progress !== 'running' && handler.progress !== 'answered') return
    this.#statusAtPass = this.#response.status
    handler.heard('passed')
  }

  /**
   * The handler has failed: it threw, or it `'reported'` the error to its framework and may still be running.
   * Too late for a rollback, the error still goes to the error handlers.
   */
  fail(error: unknown, how: 'threw' | 'reported' = 'threw'): void {
    const { handler } = this
    // The error only echoes the cancel, and must not replace the answer that is on its way.
    if (this.#declined === 'cancelled' && handler.progress === 'passed') return
    handler.error = error
    handler.heard(how)
    if (this.#state === 'released' || this.#declined === 'cancelled') return
    if (this.failed) debug('the handler of a request that had failed already threw %s', toError(error).name)
    else this.#abandon(error, handler.caller === 'outside' && handler.isAtWork ? 'now' : 'soon')
  }

  /**
   * The framework has moved the request on without the handler, as after a timeout, and its error handlers are
   * about to run. Returns whether that ended the transaction: a handler that is done keeps its outcome.
   */
  giveUp(cause: unknown): boolean {
    if (this.#state !== 'open' || (this.handler.progress !== 'running' && !this.#failure)) return false
    const error = cause ?? new Error('The request went on without its transactional handler')
    this.#abandon(error, 'now')
    this.#discardResponse(error)
    return true
  }

  /** Notes that the calling code is about to answer. A host calls it where an answer starts before `end`. */
  answering(status?: number): void {
    const { handler } = this
    const { caller } = handler
    if (this.#admitsLateSuccess) {
      // On its way to the response the answer will lose its context, so it is judged here.
      const isRefused = status !== undefined && isSuccess(status) && !this.#admitsLateSuccess(status)
      if (isRefused) this.#admitsLateSuccess = (): boolean => false
    } else if (handler.answerFrom === undefined) handler.noteAnswer()
    else if (handler.answerFrom !== 'inside' && caller === 'inside' && this.isOpen)
      this.#answeredTwice(status)
  }

  /** The handler answers after somebody else has. Its `end` may also just finish what its host announced. */
  #answeredTwice(status: number | undefined): void {
    if (status === undefined && this.handler.progress === 'running') return
    if (isSuccess(this.#response.status)) this.#abandon(answeredByAnother(), 'now')
  }

  async #run(options: Omit<RequestTransactionOptions, 'commitIf'>): Promise<void> {
    const { handler } = this
    const signals = [options.signal ?? [], this.#controller?.signal ?? []].flat()
    const signal = signals.length > 1 ? AbortSignal.any(signals) : signals[0]
    try {
      await this.#db.runTransaction(() => this.#transact(), { ...options, signal })
    } catch (error) {
      // An abort rejects the handler's statement too. Let it react, rather than race it for the response.
      if (handler.progress === 'running') await errorsInFlight()
      if (this.#state === 'failed') return
      if (this.#failure) return this.#report(this.#failure.error)
      const answeredWithError = handler.progress === 'answered' && !isSuccess(this.#response.status)
      if (this.#state === 'open' && answeredWithError) this.#declined = 'cancelled'
      if (!this.#declined) return this.#report(error)
    } finally {
      this.#cancelTimer?.clear()
    }
    this.#state = 'released'
    this.#outerTrack.request.innermost = this.#outerTrack
    this.#response.release()
    if (this.#declined === 'cancelled') this.#guardResponse(() => handler.caller !== 'inside')
    // The handler may not be done yet. Waiting for it here keeps what follows outside the transaction.
    await handler.until(() => handler.progress !== 'answered')
    if (handler.progress === 'passed') this.#outerTrack.step(() => this.#host.proceed?.())
    await handler.until(() => handler.hasFailed)
    this.#outerTrack.step(() => this.#host.report(handler.error))
  }

  /** The transaction's function. It fulfils to commit. */
  async #transact(): Promise<void> {
    const { handler } = this
    this.#inTransaction = captureContexts()
    if (this.#controller) {
      markAsRequestTransaction(this.#db)
      this.#db.afterRollback(() => this.#cancelTimer?.clear())
    }
    this.#exchange.onClose(() => this.#closed())
    this.#throwIfFailed()
    this.#startHandler()
    await handler.until(() => handler.progress !== 'running' || this.failed)
    if (!this.failed) await errorsInFlight()
    if (!this.failed && handler.outlivedAnswer && !this.#response.isPiped) await this.#settleDoubt()
    if (this.#exchange.gone) this.#closed()
    const { status, statusAtEnd = status } = this.#response
    if (!this.failed && isSuccess(status) && !isSuccess(statusAtEnd)) {
      this.#abandon(
        new Error(`The handler set the status ${statusAtEnd} after it had begun a success`),
        'soon',
      )
    }
    this.#throwIfFailed()
    // An abort has ended the transaction without waiting for this function.
    if (this.#state !== 'open') return
    this.#state = 'ending'
    const statuses = new Set([this.#statusAtPass ?? status, status])
    if (!this.#declined && [...statuses].every((each) => this.commits(each))) return
    this.#declined ??= 'plainly'
    this.#cancelSoon()
    throw DECLINED
  }

  #startHandler(): void {
    const { request } = this.#outerTrack
    const track = new Track(request, this.#outerTrack)
    request.innermost = this.handler.track = track
    this.handler.progress = 'running'
    try {
      track.adopt(() => this.#host.handle(this))
    } catch (error) {
      this.fail(error)
    }
  }

  /**
   * The answer came from outside, and the handler went on working. If it is somebody else's, such as a timeout's,
   * it must not commit. If it is the handler's own, from a callback that lost its context, the handler is about
   * to finish or waits only for the response.
   */
  async #settleDoubt(): Promise<void> {
    const { handler } = this
    const { status } = this.#response
    if (handler.answerFrom === 'unknown' && !this.#host.answersByReturning?.() && this.commits(status)) {
      let isOverdue = false
      const timer = startTimer(() => ((isOverdue = true), handler.wake()), HANDLER_PATIENCE_MILLIS)
      await handler.until(() => isOverdue || !handler.isAtWork || !this.isOpen)
      timer.clear()
      await errorsInFlight()
      if (!this.isOpen || !handler.isAtWork || this.#response.isAwaited) return
    }
    // If the answer was the handler's after all, sending its success would be a lie.
    if (isSuccess(status)) return this.#abandon(answeredByAnother(), 'now')
    this.#declined = 'plainly'
    this.#cancel()
  }

  #throwIfFailed(): void {
    if (this.#failure) throw this.#failure.error
  }

  #closed(): void {
    if (this.#state !== 'released' && this.#state !== 'failed') this.#abandon(this.#exchange.gone, 'now')
  }

  /** Keeps the transaction from committing, if that is still possible, and cancels its running statement. */
  #abandon(error: unknown, cancel: 'now' | 'soon'): void {
    this.#failure ??= { error }
    if (this.#state === 'ending') {
      // A joined function that rejects leaves its transaction unable to commit.
      this.#inTransaction?.(() => this.#db.runTransaction(() => Promise.reject(toError(error)))).catch(
        () => {},
      )
    }
    if (cancel === 'now') this.#cancel()
    else this.#cancelSoon()
    this.handler.wake()
  }

  /** An abort does not wait for the rollback and its hooks, so it is kept for a rollback that is held up. */
  #cancelSoon(): void {
    this.#cancelTimer ??= startTimer(() => this.#cancel(), CANCEL_AFTER_MILLIS).unref()
  }

  #cancel(): void {
    if (this.#state === 'released' || !this.#controller) return
    if (this.#declined && !this.#failure) this.#declined = 'cancelled'
    const answered = (): Error =>
      new DOMException('The request has been answered with an error', 'AbortError')
    this.#controller.abort(this.#failure ? toError(this.#failure.error) : answered())
  }

  #report(error: unknown): void {
    this.#discardResponse(error)
    this.#outerTrack.step(() => this.#host.report(error))
  }

  #discardResponse(error: unknown): void {
    this.#state = 'failed'
    this.#response.discard(error, {
      keepHeaders: this.handler.hasFailed && keepsHeaders(this.handler.error),
      forget: () => this.#host.forget?.(),
    })
    this.#guardResponse(this.handler.ruleForLateSuccess())
    this.handler.wake()
  }

  #guardResponse(admits: AdmitsSuccess): void {
    this.#admitsLateSuccess = admits
    this.#response.guard((status) => this.#admitsLateSuccess!(status))
  }
}

export function answeredByAnother(): Error {
  return new Error(
    'The request was answered from outside its transaction while the handler was still at work',
  )
}

/** Waits for an error that was thrown in this turn to arrive. Express's routers pass it on a turn later. */
async function errorsInFlight(): Promise<void> {
  await new Promise<void>(nextTurn)
  await new Promise<void>(nextTurn)
}
