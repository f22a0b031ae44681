import { ConnectionLeak } from '../errors.js'
import { outside } from '../session/als-context.js'
import { now, startTimer, type Timer } from '../timers.js'
import { callerFrames, captureStack } from '../warnings.js'

/** How a borrowed connection is being used. */
export interface Usage {
  /** Whether an ordinary statement is running or waiting for its turn. */
  isBusy(): boolean
  /** Bytes moved so far, which is all that shows whether a stream is alive. */
  traffic(): number
  leaked(error: ConnectionLeak): void
}

/** Remembers who borrowed a connection and, once armed, notices that it sits unused. */
export class LeakWatch {
  readonly #usage: Usage
  readonly #site = captureStack()
  #timer: Timer | undefined
  #usedAt = 0
  #limit = Infinity
  #traffic = 0

  /** Make it during the borrower's own call. */
  constructor(usage: Usage) {
    this.#usage = usage
  }

  /** The shortest limit that it has been given counts. `0` is none. */
  arm(millis: number): void {
    if (millis === 0 || millis >= this.#limit) return
    this.#timer?.clear()
    this.#limit = millis
    this.#checkIn(millis)
    this.used()
  }

  used(): void {
    if (!this.#timer) return
    this.#traffic = this.#usage.traffic()
    this.#usedAt = now()
  }

  disarm(): void {
    this.#timer?.clear()
    this.#timer = undefined
    this.#limit = Infinity
  }

  #checkIn(millis: number): void {
    this.#timer = outside(() => startTimer(() => this.#check(), millis))
  }

  #check(): void {
    if (this.#usage.isBusy() || this.#usage.traffic() !== this.#traffic) this.used()
    const left = this.#usedAt + this.#limit - now()
    if (left > 0) return this.#checkIn(left)
    const theirs = callerFrames(this.#site.stack)
    const place =
      theirs.find((frame) => !frame.includes('node_modules')) ?? theirs[0] ?? 'at an unknown place'
    const error = new ConnectionLeak(
      `A connection sat unused for ${this.#limit} ms and was taken back. Release it in a finally block. ` +
        `It was borrowed ${place.trim()}`,
    )
    error.stack = [`${error.name}: ${error.message}`, ...theirs].join('\n')
    this.disarm()
    this.#usage.leaked(error)
  }
}
