import { ConnectionLeak } from '../errors.js'
import { rejectWithCallerStack } from '../wire/statement.js'
import type { Place } from '../queue.js'
import { capture, type Captured } from '../session/als-context.js'
import { hasLimits, watchLimits } from '../session/deadline.js'
import { ReplicaLender } from '../replicas/replica-lender.js'
import type { Lender, Member } from '../session/scope.js'
import type { Owner } from './block.js'
import { runHooks } from './hooks.js'
import { COMMIT_PATIENCE_MILLIS, unansweredCommit, type Outcome } from './line.js'
import type { TransactionOptions } from './options.js'
import { backOffMillis, isRetryable } from './retry.js'
import { Transaction } from './transaction.js'

/**
 * One call of a function as an outermost transaction: its attempts, its deadline and its hooks.
 *
 *     attempting -> running hooks -> done
 *          ^-- backing off <--'
 */
export class Outermost<T> implements Owner, Member {
  readonly promise: Promise<T>
  readonly #lender: Lender
  readonly #fn: () => unknown
  readonly #options: TransactionOptions
  readonly #name: string
  readonly #membership: Place<Member>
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
  #timer: NodeJS.Timeout | undefined

  constructor(lender: Lender, fn: () => unknown, options: TransactionOptions, name: string) {
    this.promise = new Promise((resolve, reject) => {
      this.#resolve = resolve
      this.#reject = reject
    })
    this.#lender = lender
    this.#fn = fn
    this.#options = options
    this.#name = name
    this.#membership = lender.session.addMember(this)
    if (hasLimits(options))
      this.#stopLimits = watchLimits('transaction', options, (reason) => void this.abort(reason))
    if (options.retry) this.#inContext = capture()
    this.#attempt()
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
    transaction.session.runtime.context.settle(transaction, this.#fn, fulfilled, rejected)
  }

  ended(outcome: Outcome, error?: unknown): void {
    const { hooks } = this.#transaction
    if (hooks.length === 0 || outcome === 'unknown') return this.#conclude(outcome, error)
    this.#state = 'running hooks'
    void runHooks(hooks, this.#lender).then(() => this.#conclude(outcome, error))
  }

  abort(reason: unknown): Promise<unknown> | undefined {
    const transaction = this.#transaction
    const undecided =
      transaction.state === 'committing' || (transaction.outcome ?? 'rolled back') !== 'rolled back'
    if (!this.#aborted && this.#state !== 'done') {
      this.#aborted = true
      if (!undecided) this.#reject(this.#thrown && !this.#options.retry ? this.#thrown.error : reason)
      if (this.#state === 'backing off') return void this.#finish()
      this.#timer = setTimeout(() => this.#giveUp(reason), COMMIT_PATIENCE_MILLIS)
      transaction.rollBack(reason, true)
    }
    return undecided ? this.promise : undefined
  }

  #attempt(): void {
    const { replica, isolation } = this.#options
    const { runtime, lending } = this.#lender.session
    // A standby cannot run a serializable transaction.
    const toReplica =
      replica && isolation !== 'serializable' && runtime.replicas.length > 0 && lending === runtime.pool
    const lender = toReplica ? new ReplicaLender(this.#lender) : this.#lender
    const modes = replica ? { ...this.#options, readOnly: true } : this.#options
    this.#state = 'attempting'
    this.#attempts++
    this.#thrown = undefined
    this.#transaction = new Transaction(lender, modes, this.#name, this)
    this.#transaction.open()
  }

  #conclude(outcome: Outcome, error: unknown): void {
    if (outcome === 'rolled back' && this.#mayRetry(error)) {
      this.#state = 'backing off'
      this.#timer = setTimeout(() => this.#inContext!(() => this.#attempt()), backOffMillis(this.#attempts))
      return
    }
    if (outcome === 'committed') this.#resolve(this.#value as T)
    else if (this.#thrown || this.#aborted || error instanceof ConnectionLeak) this.#reject(error)
    else this.#resolve(rejectWithCallerStack(error) as T)
    this.#finish()
  }

  #mayRetry(error: unknown): boolean {
    if (this.#aborted || this.#attempts > (this.#options.retry ?? 0)) return false
    return isRetryable(error, this.#transaction.failure?.error)
  }

  /** Either COMMIT is still unanswered, or a hook is holding up the caller or the shutdown. */
  #giveUp(reason: unknown): void {
    const { state, outcome, line } = this.#transaction
    if (state === 'committing') return line.destroy(unansweredCommit(reason))
    if (outcome === 'committed') this.#resolve(this.#value as T)
    else this.#reject(reason)
    this.#finish()
  }

  #finish(): void {
    this.#state = 'done'
    this.#value = undefined
    if (this.#timer) clearTimeout(this.#timer)
    this.#stopLimits?.()
    this.#lender.session.removeMember(this.#membership)
  }
}
