import { sendCancel } from './cancel.js'
import type { Client } from './driver.js'

/** The server ignores a cancel that arrives between two statements of a batch, or ahead of the first. */
const REPEAT_MILLIS = 50

/** Keeps cancelling what one client runs until told to stop, with one request under way at a time. */
export class Canceller {
  readonly #client: Client
  readonly #timeoutMillis: number
  readonly #answered: (delivered: boolean) => void
  #state: 'idle' | 'sending' | 'sending the last' | 'pausing' = 'idle'
  /** Set only while pausing. Even a spent timer keeps the session that it was made in alive. */
  #pause: NodeJS.Timeout | undefined

  constructor(client: Client, timeoutMillis: number, answered: (delivered: boolean) => void) {
    this.#client = client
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

  /** One request and no more. */
  once(): void {
    if (this.#state === 'pausing') this.stop()
    this.start()
    this.stop()
  }

  stop(): void {
    if (this.#state === 'idle') return
    clearTimeout(this.#pause)
    this.#pause = undefined
    this.#state = this.underWay ? 'sending the last' : 'idle'
  }

  #send(): void {
    this.#state = 'sending'
    this.#pause = undefined
    sendCancel(this.#client, this.#timeoutMillis, (delivered) => {
      this.#state = this.#state === 'sending' && delivered ? 'pausing' : 'idle'
      if (this.#state === 'pausing') this.#pause = setTimeout(() => this.#send(), REPEAT_MILLIS)
      this.#answered(delivered)
    })
  }
}
