import type { Place } from '../queue.js'
import type { ClientConnection } from '../wire/client-connection.js'
import type { Connection } from '../wire/connection.js'
import type { Contender } from './fair-queue.js'
import type { Release } from './source.js'

/**
 * A request for one connection. It is answered at most once, and never after it has been given back.
 *
 *     new -> waiting -> connecting -> held -> over
 *               |           '-> abandoned -> over
 *               '-> sharing -> over
 *
 * One that finds a slot free skips waiting. An abandoned request keeps its slot in the pool until the source has answered. A sharing one uses the
 * connection that another request holds.
 */
export abstract class ConnectionRequest {
  /** The session that asks. */
  readonly contender: Contender
  readonly groupName: string | undefined

  // The pool keeps its notes on the request in these.
  stageInPool: 'new' | 'waiting' | 'connecting' | 'abandoned' | 'held' | 'sharing' | 'over' = 'new'
  group: Contender | undefined
  /** Its place among the waiters, and later among the pool's slots. */
  place: Place<ConnectionRequest> | undefined
  placeInGroup: Place<ConnectionRequest> | undefined
  checkout: { readonly connection: ClientConnection; readonly release: Release } | undefined
  /** How many dead connections the source has handed it. */
  deadConnections = 0

  constructor(contender: Contender, groupName: string | undefined) {
    this.contender = contender
    this.groupName = groupName
  }

  /** Names the holder in errors. */
  abstract describe(): string
  abstract granted(connection: Connection): void
  abstract refused(error: unknown): void

  /** Counts statements as running, or no longer running, for its session and its group. */
  changeRunning(by: number): void {
    this.contender.changeRunning(by)
    this.group?.changeRunning(by)
  }
}

/** Where a session gets connections: a pool, or something that stands in front of one. */
export interface Lender {
  /** The policy of the pool whose queue its requests wait in, if there is just one. */
  readonly policy?: object
  /** With `replacing`, the request takes the place of one that just left, and is not refused as overload. */
  request(request: ConnectionRequest, replacing: boolean): void
  /**
   * Ends a request at any stage. Its connection must be idle and outside any transaction, or lost.
   * `meanwhile` runs before the next request is served, so that the session's next one competes for it.
   */
  giveBack(request: ConnectionRequest, meanwhile: () => void): void
  /** The counts and the holders, for an error's message. */
  describe(request?: ConnectionRequest): string
  /**
   * Decides whether a connection that has done nothing yet should be given back, and another one asked for.
   * If so, the lender takes that as done, and the caller must do it.
   */
  hasBetter?(): boolean
}
