import { nextTick } from '../../timers.js'
import { isRedirect } from './errors.js'
import type { AdmitsSuccess } from './exchange.js'
import type { Track } from './steps.js'

/**
 * The last that was heard of a handler.
 *
 * - `answered`: the response is ended, though perhaps by somebody else.
 * - `passed`: the handler is done, and leaves the rest of the response to others.
 * - `reported`: it has handed an error to its framework, and may still be running.
 * - `threw`: it has ended with an error.
 */
export type Progress = 'unstarted' | 'running' | 'answered' | 'passed' | 'reported' | 'threw'

/** What a request's transaction knows of the handler inside it: how far it is, and who gave the answer. */
export class Handler {
  progress: Progress = 'unstarted'
  /** What it threw or reported. */
  error: unknown
  /** Set once the handler runs. */
  track: Track | undefined
  /**
   * Where the first answer came from. `'outside'` is a step of this request outside the transaction.
   * `'unknown'` is a context that is lost, or another request's.
   */
  answerFrom: 'inside' | 'outside' | 'unknown' | undefined
  #wasAtWorkAfterAnswer = false
  #pendingPromises = 0
  #awaitsResponse = false
  #wake: (() => void) | undefined

  get hasFailed(): boolean {
    return this.progress === 'reported' || this.progress === 'threw'
  }

  /** Whether it is known to have more to do. Of a handler that gives no promise, this is never known. */
  get isAtWork(): boolean {
    return this.#pendingPromises > 0 && !this.#awaitsResponse
  }

  /** Whether the answer was not from inside, and the handler did not finish with it. */
  get outlivedAnswer(): boolean {
    return (this.answerFrom ?? 'inside') !== 'inside' && (this.#wasAtWorkAfterAnswer || this.isAtWork)
  }

  /** Where the calling code is, by its async context. */
  get caller(): 'inside' | 'outside' | 'unknown' {
    const step = this.track?.request.callerStep
    if (!step) return 'unknown'
    return this.track!.contains(step.track) ? 'inside' : 'outside'
  }

  /** Notes that the calling code gives the first answer. */
  noteAnswer(): void {
    this.answerFrom = this.caller
    if (this.answerFrom === 'inside') return
    // A tick that is queued from a promise runs once no promise is left to settle.
    void Promise.resolve().then(() => nextTick(() => (this.#wasAtWorkAfterAnswer = this.isAtWork)))
  }

  /** Counts the handler as at work until `promise` settles. */
  watch(promise: PromiseLike<unknown>): void {
    const settled = (): void => {
      if (--this.#pendingPromises === 0) this.wake()
    }
    this.#pendingPromises++
    promise.then(settled, settled)
  }

  /** The handler has nothing left to do but wait for the response to finish. */
  awaitsResponse(): void {
    this.#awaitsResponse = true
    this.wake()
  }

  heard(progress: Progress): void {
    this.progress = progress
    this.wake()
  }

  /** Fulfils once `condition` holds. It is tested at each piece of news, and at each call of `wake`. */
  async until(condition: () => boolean): Promise<void> {
    while (!condition()) await new Promise<void>((resolve) => (this.#wake = resolve))
  }

  wake(): void {
    this.#wake?.()
  }

  /**
   * The rule for successes from now on, when the transaction has just failed. Both the handler and the error
   * handlers may still answer. The handler's success would be a lie, but an error handler may well redirect.
   */
  ruleForLateSuccess(): AdmitsSuccess {
    const { progress, track, answerFrom = 'inside' } = this
    const isDone =
      progress === 'threw' || (progress !== 'running' && progress !== 'reported' && answerFrom === 'inside')
    const stepsBefore = track?.request.steps ?? 0
    return (status) => {
      if (this.caller === 'inside') return false
      if (isDone) return true
      // Only a step that began after the failure is sure to be an error handler.
      const isErrorHandler = (track?.request.callerStep?.number ?? 0) > stepsBefore
      if (progress === 'running' || this.isAtWork) return isErrorHandler && isRedirect(status)
      return isErrorHandler || isRedirect(status)
    }
  }
}
