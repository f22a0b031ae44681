import { startTimer, type Timer } from '../timers.js'
import { sendCancel, type CancelTarget } from './cancel.js'

/** The server ignores a cancel that arrives between two statements of a batch, or ahead of the first. */
const REPEAT_MILLIS = 50

/** Keeps cancelling what one client runs until told to stop, with one request under way at a time. */
export class Canceller {
  readonly #target: CancelTarget
  readonly #timeoutMillis: number
  readonly #answered: (delivered: boolean) => void
  #state: 'idle' | 'sending' | 'sending the last' | 'pausing' = 'idle'
  /** Set only while pausing. Even a spent timer keeps the session that it was made in alive. */
  #pause: Timer | undefined

  constructor(target: CancelTarget, timeoutMillis: number, answered: (delivered: boolean) => void) {
    this.#target = target
    this.#timeoutMillis = timeoutMillis
    this.#answered = answered
  }

  /** While true, a statement sent on the client could be hit. */
  get underWay(): boolean {
    return this.#state === 'sending' || this.#state === 'sending the last'
  }

  start(): void {
    if (this.#state === 'idle') this.#send()
  }

  /** Sends one request and no more. */
  once(): void {
    if (this.#state === 'pausing') this.stop()
    this.start()
    this.stop()
  }

  stop(): void {
    if (this.#state === 'idle') return
    this.#pause?.clear()
    this.#pause = undefined
    this.#state = this.underWay ? 'sending the last' : 'idle'
  }

  #send(): void {
    this.#state = 'sending'
    this.#pause = undefined
    sendCancel(this.#target, this.#timeoutMillis, (delivered) => {
      this.#state = this.#state === 'sending' && delivered ? 'pausing' : 'idle'
      if (this.#state === 'pausing') this.#pause = startTimer(() => this.#send(), REPEAT_MILLIS)
      this.#answered(delivered)
    })
  }
}
