import type { Link } from '../wire/connection.js'
import type { Claimant } from '../pool/fair-queue.js'
import type { Claim, Pool } from '../pool/pool.js'
import type { Statement } from '../wire/statement.js'

export interface Visitor {
  /** What to ask the server once there is a connection, if anything. */
  question?(): Statement | undefined
  /** `question` holds its answer by now. The link may have been lost over it. */
  arrived(link: Link, question: Statement | undefined): void
  refused(error: unknown): void
}

/**
 * A try at one pool, on behalf of a claim that may go on to another.
 *
 *     waiting -> asking -> arrived -> left
 */
export class Visit implements Claim {
  readonly pool: Pool
  readonly claimant: Claimant
  state: 'waiting' | 'asking' | 'arrived' | 'left' = 'waiting'
  /** Set once granted. */
  link: Link | undefined
  ticket: unknown
  readonly #claim: Claim
  readonly #visitor: Visitor

  constructor(pool: Pool, claim: Claim, visitor: Visitor) {
    this.pool = pool
    this.claimant = claim.claimant
    this.#claim = claim
    this.#visitor = visitor
  }

  describe(): string {
    return this.#claim.describe()
  }

  granted(link: Link): void {
    this.link = link
    const question = this.#visitor.question?.()
    if (!question) return this.#arrive(link, undefined)
    this.state = 'asking'
    this.claimant.changeRunning(1)
    link.send([question], () => {
      this.claimant.changeRunning(-1)
      if (this.state === 'left') this.pool.giveBack(this, () => {})
      else this.#arrive(link, question)
    })
  }

  refused(error: unknown): void {
    this.#visitor.refused(error)
  }

  /** As `Pool.giveBack`. A question that is under way gets a few seconds more, and nobody waits for it. */
  leave(meanwhile: () => void): void {
    const { state } = this
    this.state = 'left'
    if (state === 'asking') this.link!.interrupt(undefined, false)
    if (state === 'asking' || state === 'left') meanwhile()
    else this.pool.giveBack(this, meanwhile)
  }

  #arrive(link: Link, question: Statement | undefined): void {
    this.state = 'arrived'
    this.#visitor.arrived(link, question)
  }
}
