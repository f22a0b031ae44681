import type { Pool } from '../pool/pool.js'
import { ConnectionRequest } from '../pool/request.js'
import type { Connection } from '../wire/connection.js'
import type { Statement } from '../wire/statement.js'

/** What to do at each step of an attempt. */
export interface AttemptSteps {
  /** What to ask the server once there is a connection, if anything. */
  question?(): Statement | undefined
  /** `question` holds its answer by now. The connection may have been lost over it. */
  connected(connection: Connection, question: Statement | undefined): void
  refused(error: unknown): void
}

/**
 * A request to one pool, on behalf of a request that may go on to another.
 *
 *     waiting -> asking -> connected -> left
 */
export class Attempt extends ConnectionRequest {
  readonly pool: Pool
  state: 'waiting' | 'asking' | 'connected' | 'left' = 'waiting'
  /** Set once granted. */
  connection: Connection | undefined
  readonly #onBehalfOf: ConnectionRequest
  readonly #steps: AttemptSteps

  constructor(pool: Pool, onBehalfOf: ConnectionRequest, steps: AttemptSteps) {
    super(onBehalfOf.contender, onBehalfOf.groupName)
    this.pool = pool
    this.#onBehalfOf = onBehalfOf
    this.#steps = steps
  }

  describe(): string {
    return this.#onBehalfOf.describe()
  }

  granted(connection: Connection): void {
    this.connection = connection
    // The statements that follow count as running for the group in this pool.
    this.#onBehalfOf.group = this.group
    const question = this.#steps.question?.()
    if (!question) return this.#connected(connection, undefined)
    this.state = 'asking'
    this.changeRunning(1)
    connection.send([question], () => {
      this.changeRunning(-1)
      if (this.state === 'left') this.pool.giveBack(this, () => {})
      else this.#connected(connection, question)
    })
  }

  refused(error: unknown): void {
    this.#steps.refused(error)
  }

  /** As `Pool.giveBack`. A question that is under way gets a few seconds more, and nobody waits for it. */
  leave(meanwhile: () => void): void {
    const { state } = this
    this.state = 'left'
    if (state === 'asking') this.connection!.interrupt(undefined, false)
    if (state === 'asking' || state === 'left') meanwhile()
    else this.pool.giveBack(this, meanwhile)
  }

  #connected(connection: Connection, question: Statement | undefined): void {
    this.state = 'connected'
    this.#steps.connected(connection, question)
  }
}
