import { ConnectionLeak } from '../errors.js'
import { outside } from '../session/als-context.js'
import { callerFrames } from '../warnings.js'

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
  readonly #site: { stack?: string } = {}
  #timer: NodeJS.Timeout | undefined
  #limit = Infinity
  #traffic = 0

  /** Make it during the borrower's own call. */
  constructor(usage: Usage) {
    this.#usage = usage
    const limit = Error.stackTraceLimit
    Error.stackTraceLimit = 24
    Error.captureStackTrace(this.#site)
    Error.stackTraceLimit = limit
  }

  /** The shortest limit that it has been given counts. `0` is none. */
  arm(millis: number): void {
    if (millis === 0 || millis >= this.#limit) return
    clearTimeout(this.#timer)
    this.#limit = millis
    this.#traffic = this.#usage.traffic()
    this.#timer = outside(() => setTimeout(() => this.#check(), millis))
  }

  used(): void {
    if (!this.#timer) return
    this.#traffic = this.#usage.traffic()
    this.#timer.refresh()
  }

  disarm(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
    this.#limit = Infinity
  }

  #check(): void {
    if (this.#usage.isBusy() || this.#usage.traffic() !== this.#traffic) return this.used()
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
