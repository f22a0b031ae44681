import { ConnectionLeak } from '../errors.js'
import { rejectWithCallerStack } from '../wire/statement.js'
import type { Place } from '../queue.js'
import { capture, type Captured } from '../session/als-context.js'
import { hasLimits, watchLimits } from '../session/deadline.js'
import type { SessionScope } from '../session/session-scope.js'
import type { Work } from '../session/session.js'
import { startTimer, startWatchdog, type Timer } from '../timers.js'
import type { Hook, Opener } from './block.js'
import { runHooks } from './hooks.js'
import { COMMIT_PATIENCE_MILLIS, unansweredCommit, type Outcome } from './outcome.js'
import type { TransactionOptions } from './options.js'
import { backOffMillis, isRetryable } from './retry.js'
import { Transaction } from './transaction.js'

/**
 * One call of a function as an outermost transaction: its attempts, its deadline and its hooks.
 *
 *     attempting -> running hooks -> done
 *          ^-- backing off <--'
 */
export class Outermost<T> implements Opener, Work {
  readonly #promise: Promise<T>
  readonly #scope: SessionScope
  readonly #fn: () => unknown
  readonly #options: TransactionOptions
  readonly #name: string
  readonly #work: Place<Work>
  readonly #stopLimits: (() => void) | undefined
  readonly #inContext: Captured | undefined
  #resolve!: (value: T) => void
  #reject!: (error: unknown) => void
  #state: 'attempting' | 'running hooks' | 'backing off' | 'done' = 'attempting'
  #transaction!: Transaction
  #attempts = 0
  #value: T | undefined
  /** What the function threw in this attempt. If that is final, a later abort does not replace it. */
  #thrown: { error: unknown } | undefined
  #aborted = false
  #timer: Timer | undefined

  constructor(scope: SessionScope, fn: () => unknown, options: TransactionOptions, name: string) {
    this.#promise = new Promise((resolve, reject) => {
      this.#resolve = resolve
      this.#reject = reject
    })
    this.#scope = scope
    this.#fn = fn
    this.#options = options
    this.#name = name
    this.#work = scope.session.addWork(this)
    if (hasLimits(options))
      this.#stopLimits = watchLimits('transaction', options, (reason) => void this.abort(reason))
    if (options.retry) this.#inContext = capture()
  }

  start(): Promise<T> {
    this.#attempt()
    return this.#promise
  }

  started(): void {
    const transaction = this.#transaction
    const fulfilled = (value: T): void => {
      if (transaction.state === 'open') this.#value = value
      transaction.commit()
    }
    const rejected = (error: unknown): void => {
      if (transaction.state === 'open') this.#thrown = { error }
      transaction.rollBack(error)
    }
    transaction.context.settle(transaction, this.#fn, fulfilled, rejected, this.#resolve)
  }

  ended(outcome: Outcome, error?: unknown): void {
    const hooks = this.hooksDue(this.#transaction, outcome)
    if (hooks.length === 0) return this.#conclude(outcome, error)
    this.#state = 'running hooks'
    void runHooks(hooks).then(() => this.#conclude(outcome, error))
  }

  abort(reason: unknown): Promise<unknown> | undefined {
    const transaction = this.#transaction
    const undecided =
      transaction.state === 'committing' || (transaction.outcome ?? 'rolled back') !== 'rolled back'
    if (!this.#aborted && this.#state !== 'done') {
      this.#aborted = true
      if (!undecided) this.#reject(this.#thrown && !this.#options.retry ? this.#thrown.error : reason)
      if (this.#state === 'backing off') return void this.#finish()
      this.#timer = startWatchdog(() => this.#giveUp(reason), COMMIT_PATIENCE_MILLIS)
      transaction.rollBack(reason, true)
    }
    return undecided ? this.#promise : undefined
  }

  /** The hooks to go through now that an attempt has ended. If its outcome is unknown, none can be right. */
  protected hooksDue({ hooks }: Transaction, outcome: Outcome): Hook[] {
    return outcome === 'unknown' ? [] : hooks
  }

  #attempt(): void {
    const scope = this.#scope
    const { replica, isolation = scope.settings?.modes.isolation } = this.#options
    // A standby cannot run a serializable transaction.
    const lender =
      replica && isolation !== 'serializable' ? scope.routes.lenderForReads(scope.session) : undefined
    const modes = replica ? { ...this.#options, readOnly: true } : this.#options
    this.#state = 'attempting'
    this.#attempts++
    this.#thrown = undefined
    this.#transaction = new Transaction(scope, modes, this.#name, this, lender)
    this.#transaction.open()
  }

  #conclude(outcome: Outcome, error: unknown): void {
    if (outcome === 'rolled back' && this.#mayRetry(error)) {
      this.#state = 'backing off'
      this.#timer = startTimer(() => this.#inContext!(() => this.#attempt()), backOffMillis(this.#attempts))
      return
    }
    if (outcome === 'committed') this.#resolve(this.#value as T)
    else if (this.#thrown || this.#aborted || error instanceof ConnectionLeak) this.#reject(error)
    // Resolving with a promise that rejects is what lets the error's stack reach the caller.
    else this.#resolve(rejectWithCallerStack(error) as T)
    this.#finish()
  }

  #mayRetry(error: unknown): boolean {
    if (this.#aborted || this.#attempts > (this.#options.retry ?? 0)) return false
    return isRetryable(error, this.#transaction.failure?.error)
  }

  /** Either COMMIT is still unanswered, or a hook is holding up the caller or the shutdown. */
  #giveUp(reason: unknown): void {
    const { state, outcome, transactionConnection } = this.#transaction
    if (state === 'committing') return transactionConnection.destroy(unansweredCommit(reason))
    if (outcome === 'committed') this.#resolve(this.#value as T)
    else this.#reject(reason)
    this.#finish()
  }

  #finish(): void {
    this.#state = 'done'
    this.#value = undefined
    this.#timer?.clear()
    this.#stopLimits?.()
    this.#scope.session.removeWork(this.#work)
  }
}
