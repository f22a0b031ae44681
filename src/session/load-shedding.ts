import { DeadlineExceeded, Overloaded } from '../errors.js'
import type { Policy } from '../pool/policy.js'
import { now } from '../timers.js'
import type { Lease } from './lease.js'

/**
 * One session's part in the option `shedLoad`. It has the pool's policy judge the session at its first
 * request for a connection and at its first in a named group, and tells the policy what the session cost.
 */
export class LoadShedding {
  readonly #policy: Policy
  readonly #deadline: number
  #judged = false
  /** The first named group that it asked for a connection in. */
  #group: string | undefined
  #ungroupedMillis = 0
  #groupMillis = 0

  constructor(policy: Policy, timeoutMillis: number | undefined) {
    this.#policy = policy
    this.#deadline = timeoutMillis === undefined ? Infinity : now() + timeoutMillis
  }

  /** Gives the error to abort the session with, if it would plainly miss its deadline. */
  judge({ groupName, since, lender }: Lease): Overloaded | undefined {
    if (lender.policy !== this.#policy) return undefined
    const due = !this.#judged || (groupName !== undefined && this.#group === undefined)
    this.#judged = true
    this.#group ??= groupName
    if (!due || !this.#policy.wouldMiss(groupName, this.#deadline - since)) return undefined
    return new Overloaded(
      'The queue for a connection is too long for this session to finish within its timeoutMillis. Try again later.',
    )
  }

  count({ grantedAt, groupName, sharers, lender }: Lease): void {
    if (grantedAt === 0 || lender.policy !== this.#policy) return
    const millis = (now() - grantedAt) / sharers
    if (groupName === undefined) this.#ungroupedMillis += millis
    else if (groupName === this.#group) this.#groupMillis += millis
  }

  /** Call it when the session is over, with the reason if it was aborted. */
  report(abortReason: unknown): void {
    const finished = !(abortReason instanceof DeadlineExceeded)
    const movedOn = this.#group !== undefined
    if (this.#ungroupedMillis > 0)
      this.#policy.noteSession(undefined, this.#ungroupedMillis, finished || movedOn)
    if (this.#groupMillis > 0) this.#policy.noteSession(this.#group, this.#groupMillis, finished)
    this.#ungroupedMillis = this.#groupMillis = 0
  }
}
