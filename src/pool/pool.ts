import { logPool } from '../diagnostics.js'
import { DatabaseEnded } from '../errors.js'
import { Queue } from '../queue.js'
import { nextTick } from '../timers.js'
import { ClientConnection, newestConnectionId } from '../wire/client-connection.js'
import type { Connection } from '../wire/connection.js'
import { isBusy, isPgClient, type Client } from '../wire/pg-private.js'
import { Statement } from '../wire/statement.js'
import { Policy, type PolicyOptions } from './policy.js'
import type { ConnectionRequest, Lender } from './request.js'
import type { OpenSource, Release } from './source.js'

export interface PoolStats {
  /** The most connections that the pool opens. `Infinity` for a function source. */
  max: number
  /** Connections that are open, idle ones included. */
  open: number
  /** Connections that sessions hold, or that are being opened for them. */
  inUse: number
  /** Callers waiting for the pool. Those held back by their own session's cap are not counted. */
  waiting: number
}

export interface PoolOptions extends PolicyOptions {
  readonly prepare: boolean
  /** Runs a function in no request's async context, which a socket or timer made there would keep alive. */
  readonly outside: (fn: () => void) => void
}

type Checkout = NonNullable<ConnectionRequest['checkout']>

const PING_AFTER_MILLIS = 1000
const HOLDERS_NAMED = 20
/** How many dead connections a request takes from a source of unknown size before it fails. */
const MOST_DEAD_CONNECTIONS = 100

/** Shared by all pools, so that a client gets our listeners once however many Databases use it. */
const connections = new WeakMap<Client, ClientConnection>()

function refuse(request: ConnectionRequest, error: unknown): void {
  request.stageInPool = 'over'
  request.refused(error)
}

/**
 * Lends a source's connections in the order that its policy gives, and sees that they are sound.
 * The source opens and closes them.
 */
export class Pool implements Lender {
  readonly source: OpenSource
  readonly policy: Policy
  /** How many requests use a connection that another one holds. */
  #sharing = 0
  readonly #options: PoolOptions
  /** Never more than `source.max`, so nobody waits inside the source, where we could not order them. */
  readonly #slots = new Queue<ConnectionRequest>()
  /** Connections up to this id existed when the server turned out to be read-only, and are replaced. */
  #outdated = 0
  #ended = false

  constructor(source: OpenSource, options: PoolOptions) {
    this.source = source
    this.policy = new Policy(source.max, options)
    this.#options = options
  }

  /** How many requests hold a connection, share one or wait for one. */
  get demand(): number {
    return this.#slots.size + this.#sharing + this.policy.waiting
  }

  stats(): PoolStats {
    const inUse = this.#slots.size
    const { max, pgPool } = this.source
    return { max, open: pgPool?.totalCount ?? inUse, inUse, waiting: this.policy.waiting }
  }

  describe(waiter?: ConnectionRequest): string {
    const { max, open, inUse, waiting } = this.stats()
    const holders = this.#slots
      .toArray()
      .map((request) => `${request.describe()}${request.stageInPool === 'held' ? '' : ', connecting'}`)
    if (holders.length > HOLDERS_NAMED) holders.splice(HOLDERS_NAMED, Infinity, '...')
    const counts = `Pool: max ${max}, open ${open}, in use ${inUse}, waiting ${waiting}.`
    return `${this.policy.describeCap(waiter)}${counts} Held by: ${holders.join('; ') || 'nobody'}.`
  }

  request(request: ConnectionRequest, replacing: boolean): void {
    const slotIsFree = this.#slots.size < this.source.max
    if (this.#arrive(request, slotIsFree, replacing)) this.#serve(request)
    // The cap of the request's group may have risen.
    else if (slotIsFree) this.#serveWaiters()
  }

  /**
   * Grants a new or waiting request the connection that another one holds. If its group is at its cap, it
   * waits in the queue instead.
   */
  share(request: ConnectionRequest, connection: Connection): boolean {
    const isNew = request.stageInPool === 'new'
    if (!isNew || request.groupName !== undefined) {
      if (isNew) this.#arrive(request, false, true)
      if (request.stageInPool !== 'waiting' || !this.policy.takeToShare(request)) return false
    }
    request.stageInPool = 'sharing'
    this.#sharing++
    request.granted(connection)
    return true
  }

  giveBack(request: ConnectionRequest, meanwhile: () => void): void {
    switch (request.stageInPool) {
      case 'held': {
        const checkout = request.checkout!
        const { connection } = checkout
        // Going through `pg.Pool` would cost a timer and a turn in its queue.
        const passesOn =
          this.policy.waiting > 0 && this.source.ageless && !connection.lost && !connection.demoted
        if (passesOn) this.#rest(connection)
        else this.#checkIn(checkout)
        meanwhile()
        return this.#freeSlot(request, passesOn ? checkout : undefined)
      }
      case 'sharing':
        this.#sharing--
        request.stageInPool = 'over'
        meanwhile()
        this.policy.release(request)
        return this.#serveWaiters()
      case 'new':
        request.stageInPool = 'over'
        break
      case 'waiting':
        request.stageInPool = 'over'
        this.policy.leave(request)
        break
      case 'connecting':
        request.stageInPool = 'abandoned'
        request.changeRunning(-1)
    }
    meanwhile()
  }

  /** Call it once every request has been given back. */
  end(): Promise<void> {
    this.#ended = true
    return this.source.end()
  }

  #arrive(request: ConnectionRequest, slotIsFree: boolean, replacing: boolean): boolean {
    let cap: number
    try {
      cap = this.policy.capOf(request.groupName)
    } catch (error) {
      // It is told on a later tick: failing a session's long queue at once would overflow the stack.
      nextTick(() => request.stageInPool === 'new' && refuse(request, error))
      return false
    }
    return this.policy.arrive(request, cap, slotIsFree, replacing, refuse)
  }

  /** `passed` is a connection that its last holder has just given back. */
  #serve(request: ConnectionRequest, passed?: Checkout): void {
    request.stageInPool = 'connecting'
    request.place = this.#slots.push(request)
    request.changeRunning(1)
    if (passed) this.#options.outside(() => nextTick(() => this.#examine(request, passed)))
    else this.#checkOut(request)
  }

  #freeSlot(request: ConnectionRequest, passed?: Checkout): void {
    request.stageInPool = 'over'
    request.checkout = undefined
    this.#slots.remove(request.place)
    this.policy.release(request)
    this.#serveWaiters(passed)
  }

  #serveWaiters(passed?: Checkout): void {
    for (let next; this.#slots.size < this.source.max && (next = this.policy.next()); passed = undefined) {
      this.#serve(next, passed)
    }
    if (passed) this.#checkIn(passed)
  }

  #checkOut(request: ConnectionRequest): void {
    this.#options.outside(() => {
      // A failure is told on a later tick: failing a long queue at once would overflow the stack.
      const fail = (error: unknown): void => nextTick(() => this.#fail(request, error))
      try {
        if (this.#ended) throw new DatabaseEnded()
        this.source.checkOut((error, client, release) => {
          if (error) return fail(error)
          if (!connections.get(client!)?.checkedOut || !isPgClient(client!)) {
            return this.#examine(request, this.#take(client!, release!))
          }
          release!()
          fail(
            new TypeError(
              'The source gave a client that is still in use. It must lend each to one at a time.',
            ),
          )
        })
      } catch (error) {
        fail(error)
      }
    })
  }

  #take(client: Client, release: Release): Checkout {
    let connection = connections.get(client)
    // A custom connection's object may stand for many connections, at once or in turn.
    if (!connection || connection.checkedOut || (connection.lost && !isPgClient(client))) {
      connection = new ClientConnection(client, this.source.socketFactory)
      if (this.source.isNew(client)) connection.lastUsed = Date.now()
      connections.set(client, connection)
      logPool('connection %d opened', connection.id)
    }
    connection.checkedOut = true
    connection.prepares = this.#options.prepare
    connection.refreshStatus()
    // Another user of a shared source has left a query running, which may be a BEGIN.
    if (isBusy(client) && !this.source.isNew(client)) connection.status = 'in transaction'
    return { connection, release }
  }

  /** Pings a connection that has rested, and rolls back a transaction that another user has left open. */
  #examine(request: ConnectionRequest, checkout: Checkout): void {
    const { connection } = checkout
    this.#destroyIfOutdated(connection)
    const clean = connection.status === 'idle'
    const rested = Date.now() - connection.lastUsed > PING_AFTER_MILLIS
    if (connection.lost || (clean && !(rested && isPgClient(connection.client)))) {
      return this.#deliver(request, checkout)
    }
    logPool('connection %d pinged', connection.id)
    const ping = Statement.control(clean ? '-- ping' : 'ROLLBACK')
    const answered = (): void => {
      if (ping.answer === 'error') connection.destroy(ping.reply as Error)
      else connection.refreshStatus()
      if (connection.status !== 'idle') return this.#examine(request, checkout)
      this.#deliver(request, checkout)
    }
    connection.send([ping], answered, true)
  }

  #deliver(request: ConnectionRequest, checkout: Checkout): void {
    const { connection } = checkout
    if (request.stageInPool === 'abandoned') {
      this.#checkIn(checkout)
      this.#freeSlot(request)
    } else if (connection.lost) {
      this.#checkIn(checkout)
      const givesUp = ++request.deadConnections > Math.min(this.source.max, MOST_DEAD_CONNECTIONS)
      if (givesUp) this.#fail(request, connection.lost)
      else this.#checkOut(request)
    } else {
      request.stageInPool = 'held'
      request.checkout = checkout
      request.changeRunning(-1)
      request.granted(connection)
    }
  }

  #fail(request: ConnectionRequest, error: unknown): void {
    if (request.stageInPool === 'connecting') {
      request.stageInPool = 'abandoned'
      request.changeRunning(-1)
      request.refused(error)
    }
    this.#freeSlot(request)
  }

  #rest(connection: ClientConnection): void {
    connection.watcher = undefined
    connection.lastUsed = Date.now()
  }

  #checkIn({ connection, release }: Checkout): void {
    this.#rest(connection)
    connection.checkedOut = false
    if (connection.demoted && connection.id > this.#outdated) this.#outdated = newestConnectionId()
    this.#destroyIfOutdated(connection)
    // `pg.Pool` starts its idle timer here.
    this.#options.outside(() => release(connection.lost))
  }

  #destroyIfOutdated(connection: ClientConnection): void {
    if (connection.id > this.#outdated) return
    connection.destroy(new Error('The connection was replaced, because its server has become read-only'))
  }
}
