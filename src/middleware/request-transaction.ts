import type { IncomingMessage, ServerResponse } from 'node:http'
import { setImmediate } from 'node:timers/promises'
import createDebug from 'debug'
import type { Database } from '../types.js'
import { breakOff, closeReason, isClosed, onClose } from './connection.js'
import { readHead, restoreHead, setStatus, type Head } from './head.js'
import { guardAgainstLateAnswers } from './late-answers.js'
import { scopeListeners } from './listeners.js'
import type { RequestTransactionOptions } from './options.js'
import { ResponseGate } from './response-gate.js'
import { inCurrentScope } from './scope.js'

const debug = createDebug('pg-ambient:http')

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
}

/**
 * - `open`: the outcome is not decided.
 * - `ending`: the status has decided, but the core may still be waiting for pending work.
 * - `released`: ended as the handler meant it to, and the response is let through.
 * - `failed`: ended otherwise, and the error is with the error handlers.
 */
type State = 'open' | 'ending' | 'released' | 'failed'

/** The last that was heard of the handler. */
type Progress = 'unstarted' | 'running' | 'answered' | 'passed' | 'threw'

/** A transaction that lasts as long as a response, and lets it complete only once the outcome is known. */
export class RequestTransaction {
  readonly #db: Database
  readonly #req: IncomingMessage
  readonly #res: ServerResponse
  readonly #host: TransactionHost
  /** What earlier middleware had set, which belongs on an error response too. */
  readonly #headAtStart: Head
  readonly #gate: ResponseGate
  #state: State = 'open'
  #handler: Progress = 'unstarted'
  /** The first thing to go wrong on the HTTP side. */
  #failure: { error: unknown } | undefined
  #thrown: unknown
  #wake: (() => void) | undefined
  #preventCommit: ((error: unknown) => void) | undefined

  /** Runs `host.handle` in a transaction of the current session. */
  static run(
    db: Database,
    req: IncomingMessage,
    res: ServerResponse,
    options: RequestTransactionOptions,
    host: TransactionHost,
  ): void {
    scopeListeners(db, req)
    scopeListeners(db, res)
    new RequestTransaction(db, req, res, host).#run(options).catch((error: unknown) => {
      debug('the response could not be sent: %s', toError(error).name)
      breakOff(req, res, toError(error))
    })
  }

  private constructor(db: Database, req: IncomingMessage, res: ServerResponse, host: TransactionHost) {
    this.#db = db
    this.#req = req
    this.#res = res
    this.#host = host
    this.#headAtStart = readHead(res)
    this.#gate = new ResponseGate(db, req, res, () => {
      if (this.#handler === 'running') this.#heard('answered')
    })
  }

  /** Whether the request is bound to end in an error, whatever the handler does now. */
  get failed(): boolean {
    return this.#failure !== undefined || this.#state === 'failed'
  }

  /** The handler is done, and leaves the rest of the response to others. */
  pass(): void {
    if (this.#handler === 'running' || this.#handler === 'answered') this.#heard('passed')
  }

  /** The handler has failed. Too late for a rollback, the error still goes to the error handlers. */
  fail(error: unknown): void {
    this.#thrown = error
    this.#heard('threw')
    if (this.#state === 'released') return
    if (this.failed) debug('the handler of a request that had failed already threw %s', toError(error).name)
    else this.#abandon(error)
  }

  async #run({ commitIf = isSuccess, ...options }: RequestTransactionOptions): Promise<void> {
    try {
      await this.#db.runTransaction(() => this.#transact(commitIf), options)
    } catch (error) {
      // An abort rejects the handler's statement too. Let it react, rather than race it for the response.
      if (this.#handler === 'running') await errorsInFlight()
      if (this.#failure) return this.#reportFailure(this.#failure.error)
      const answeredWithError = this.#handler === 'answered' && !isSuccess(this.#gate.status)
      const wasToRollBack = error === DECLINED || (this.#state === 'open' && answeredWithError)
      if (!wasToRollBack) return this.#reportFailure(error)
    }
    this.#state = 'released'
    this.#gate.open()
    // The handler may not be done yet. Waiting for it here keeps what follows outside the transaction.
    if (this.#handler === 'answered') await this.#news()
    if (this.#handler === 'passed') this.#host.proceed?.()
    if (this.#handler !== 'threw') await this.#news()
    this.#host.report(this.#thrown)
  }

  async #transact(commitIf: (status: number) => boolean): Promise<void> {
    const heard = this.#news()
    // A joined function that rejects leaves its transaction unable to commit.
    this.#preventCommit = inCurrentScope(this.#db, (error: unknown) => {
      this.#db.runTransaction(() => Promise.reject(toError(error))).catch(() => {})
    })
    onClose(this.#req, this.#res, () => this.#closed())
    this.#throwIfFailed()
    this.#handler = 'running'
    try {
      this.#host.handle(this)
    } catch (error) {
      this.fail(error)
    }
    await heard
    if (!this.failed) await errorsInFlight()
    if (isClosed(this.#req, this.#res)) this.#closed()
    const { status, statusAtEnd = status } = this.#gate
    if (!this.failed && isSuccess(status) && !isSuccess(statusAtEnd)) {
      this.#abandon(new Error(`The handler set the status ${statusAtEnd} after it had begun a success`))
    }
    this.#throwIfFailed()
    // An abort has ended the transaction without waiting for this function.
    if (this.#state !== 'open') return
    this.#state = 'ending'
    if (!decide(commitIf, status)) throw DECLINED
  }

  #throwIfFailed(): void {
    if (this.#failure) throw this.#failure.error
  }

  /** Fulfils when the handler is next heard of, or the request is abandoned. */
  #news(): Promise<void> {
    return new Promise((resolve) => (this.#wake = resolve))
  }

  #heard(progress: Progress): void {
    this.#handler = progress
    this.#wake?.()
  }

  #closed(): void {
    if (this.#state !== 'released' && !this.failed) this.#abandon(closeReason(this.#res))
  }

  #abandon(error: unknown): void {
    this.#failure = { error }
    if (this.#state === 'ending') this.#preventCommit?.(error)
    this.#wake?.()
  }

  #reportFailure(error: unknown): void {
    const res = this.#res
    this.#state = 'failed'
    const errorHead = { ...this.#headAtStart, status: statusOf(error), message: '' }
    const hadAnswered = this.#gate.discard()
    if (res.headersSent) {
      // Before the error handlers run: one that ends the response would complete it.
      breakOff(this.#req, res, toError(error))
    } else if (hadAnswered || this.#handler !== 'threw') {
      this.#host.forget?.()
      restoreHead(res, errorHead)
    } else if (isSuccess(res.statusCode)) {
      // The headers stay, as the framework would leave them: they may be meant for this very error.
      setStatus(res, errorHead.status)
    }
    if (this.#handler === 'running') guardAgainstLateAnswers(this.#db, res, errorHead)
    this.#host.report(error)
  }
}

function isSuccess(status: number): boolean {
  return status < 400
}

function decide(commitIf: (status: number) => boolean, status: number): boolean {
  const verdict: unknown = commitIf(status)
  if (typeof verdict !== 'boolean') throw new TypeError('transactional: "commitIf" must return true or false')
  return verdict
}

/** Waits for an error that was thrown in this turn to arrive. Express's routers pass it on a turn later. */
async function errorsInFlight(): Promise<void> {
  await setImmediate()
  await setImmediate()
}

function statusOf(error: unknown): number {
  const { status, statusCode } = Object(error) as { status?: unknown; statusCode?: unknown }
  const given = status ?? statusCode
  return typeof given === 'number' && given >= 400 && given <= 599 ? given : 500
}

/** Frameworks take some thrown values, such as `undefined`, for no error at all. */
export function toError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error('The request failed', { cause: thrown })
}
