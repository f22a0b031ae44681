import { logPool } from '../diagnostics.js'
import { DatabaseEnded, Overloaded } from '../errors.js'
import { Queue, type Place } from '../queue.js'
import { Connection, newestConnectionId, type Link } from '../wire/connection.js'
import { isPgClient, type Client } from '../wire/driver.js'
import { FairQueue, type Claimant } from './fair-queue.js'
import type { Release, Supplier } from './source.js'
import { Statement } from '../wire/statement.js'

/** A wish for one connection. It is answered at most once, and never after `giveBack`. */
export interface Claim {
  readonly claimant: Claimant
  /** Names the holder in errors. */
  describe(): string
  granted(link: Link): void
  refused(error: unknown): void
  /** The pool's own notes on it. */
  ticket: unknown
}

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

/** What a session needs of a pool. */
export interface Lending {
  /** With `replacing`, the claim takes the place of one that just left, and is not refused as overload. */
  request(claim: Claim, replacing: boolean): void
  /**
   * Ends a claim in any state. A connection must be idle and outside any transaction, or lost.
   * `meanwhile` runs before the next claim is served, so that the giver's next wish competes for it.
   */
  giveBack(claim: Claim, meanwhile: () => void): void
  /** The counts and the holders, for an error's message. */
  describe(): string
}

export interface PoolOptions {
  readonly maxWaiting: number
  readonly prepare: boolean
  /** Runs a function in no request's async context, which a socket or timer made there would keep alive. */
  readonly outside: (fn: () => void) => void
}

/** waiting -> connecting -> held -> over. An `abandoned` one keeps its slot until the source answers. */
interface Ticket {
  readonly claim: Claim
  state: 'waiting' | 'connecting' | 'abandoned' | 'held' | 'over'
  place: Place<Ticket> | undefined
  connection: Connection | undefined
  release: Release | undefined
  /** Dead connections that it has been handed so far. */
  duds: number
}

type Held = Ticket & { connection: Connection; release: Release }

const PING_AFTER_MILLIS = 1000
const HOLDERS_NAMED = 20
/** For a source with no known size. */
const MOST_DUDS = 100

/** Shared by all pools, so that a client gets our listeners once however many Databases use it. */
const connections = new WeakMap<Client, Connection>()

/** Decides who gets a source's connections, and sees that they are sound. The source owns their lives. */
export class Pool implements Lending {
  readonly supplier: Supplier
  readonly #options: PoolOptions
  readonly #waiting = new FairQueue<Ticket>()
  /** Never more than `supplier.max`, so nobody waits inside the source, where we could not order them. */
  readonly #slots = new Queue<Ticket>()
  /** Connections up to this id existed when the server turned out to be read-only, and are replaced. */
  #outdated = 0
  #ended = false

  constructor(supplier: Supplier, options: PoolOptions) {
    this.supplier = supplier
    this.#options = options
  }

  stats(): PoolStats {
    const inUse = this.#slots.size
    const { max, pgPool } = this.supplier
    return { max, open: pgPool?.totalCount ?? inUse, inUse, waiting: this.#waiting.size }
  }

  describe(): string {
    const { max, open, inUse, waiting } = this.stats()
    const holders = this.#slots.toArray().map(({ claim, state }) => {
      return state === 'held' ? claim.describe() : `${claim.describe()}, connecting`
    })
    if (holders.length > HOLDERS_NAMED) holders.splice(HOLDERS_NAMED, Infinity, '...')
    const counts = `Pool: max ${max}, open ${open}, in use ${inUse}, waiting ${waiting}.`
    return `${counts} Held by: ${holders.join('; ') || 'nobody'}.`
  }

  request(claim: Claim, replacing: boolean): void {
    const free = this.#slots.size < this.supplier.max && this.#waiting.size === 0
    if (!free && !replacing && this.#waiting.size >= this.#options.maxWaiting) {
      const message = `${this.#waiting.size} callers are already waiting for a connection.`
      return claim.refused(new Overloaded(`${message} Try again later, or raise maxWaiting.`))
    }
    const ticket: Ticket = {
      claim,
      state: 'waiting',
      place: undefined,
      connection: undefined,
      release: undefined,
      duds: 0,
    }
    claim.ticket = ticket
    if (free) this.#serve(ticket)
    else ticket.place = this.#waiting.push(claim.claimant, ticket)
  }

  giveBack(claim: Claim, meanwhile: () => void): void {
    const ticket = claim.ticket as Ticket | undefined
    if (ticket?.state === 'held') {
      const { connection, release } = ticket as Held
      // Going through `pg.Pool` would cost a timer and a turn in its queue.
      const passesOn =
        this.#waiting.size > 0 && this.supplier.ageless && !connection.lost && !connection.demoted
      if (passesOn) this.#rest(connection)
      else this.#checkIn(connection, release)
      meanwhile()
      return this.#vacate(ticket, passesOn ? (ticket as Held) : undefined)
    }
    if (ticket?.state === 'waiting') {
      ticket.state = 'over'
      this.#waiting.remove(claim.claimant, ticket.place!)
    } else if (ticket?.state === 'connecting') {
      ticket.state = 'abandoned'
      claim.claimant.changeRunning(-1)
    }
    meanwhile()
  }

  /** Call it once every claim has been given back. */
  end(): Promise<void> {
    this.#ended = true
    return this.supplier.end()
  }

  #serve(ticket: Ticket, passed?: Held): void {
    ticket.state = 'connecting'
    ticket.place = this.#slots.push(ticket)
    ticket.claim.claimant.changeRunning(1)
    if (!passed) return this.#checkOut(ticket)
    const { connection, release } = passed
    this.#options.outside(() => process.nextTick(() => this.#examine(ticket, connection, release)))
  }

  #vacate(ticket: Ticket, passed?: Held): void {
    ticket.state = 'over'
    this.#slots.remove(ticket.place)
    const next = this.#waiting.shift()
    if (next) this.#serve(next, passed)
    else if (passed) this.#checkIn(passed.connection, passed.release)
  }

  #checkOut(ticket: Ticket): void {
    this.#options.outside(() => {
      // A failure is told on a later tick: failing a long queue at once would overflow the stack.
      const fail = (error: unknown): void => process.nextTick(() => this.#fail(ticket, error))
      try {
        if (this.#ended) throw new DatabaseEnded()
        this.supplier.checkOut((error, client, release) => {
          if (error) return fail(error)
          if (!connections.get(client!)?.checkedOut || !isPgClient(client!)) {
            return this.#examine(ticket, this.#connectionOf(client!), release!)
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

  #connectionOf(client: Client): Connection {
    let connection = connections.get(client)
    // A custom connection's object may stand for many connections, at once or in turn.
    if (!connection || connection.checkedOut || (connection.lost && !isPgClient(client))) {
      connection = new Connection(client)
      if (this.supplier.isNew(client)) connection.lastUsed = Date.now()
      connections.set(client, connection)
      logPool('connection %d opened', connection.id)
    }
    connection.checkedOut = true
    connection.prepares = this.#options.prepare
    return connection
  }

  #examine(ticket: Ticket, connection: Connection, release: Release): void {
    this.#retireIfOutdated(connection)
    // Other users of a shared source may have left a transaction open.
    const clean = connection.status === 'idle'
    const rested = Date.now() - connection.lastUsed > PING_AFTER_MILLIS
    if (connection.lost || (clean && !(rested && isPgClient(connection.client)))) {
      return this.#deliver(ticket, connection, release)
    }
    logPool('connection %d pinged', connection.id)
    const ping = Statement.control(clean ? '-- ping' : 'ROLLBACK')
    const answered = (): void => {
      if (ping.answer === 'error') connection.destroy(ping.outcome as Error)
      if (connection.status !== 'idle') return this.#examine(ticket, connection, release)
      this.#deliver(ticket, connection, release)
    }
    connection.send([ping], answered, true)
  }

  #deliver(ticket: Ticket, connection: Connection, release: Release): void {
    if (ticket.state === 'abandoned') {
      this.#checkIn(connection, release)
      this.#vacate(ticket)
    } else if (connection.lost) {
      this.#checkIn(connection, release)
      if (++ticket.duds > Math.min(this.supplier.max, MOST_DUDS)) this.#fail(ticket, connection.lost)
      else this.#checkOut(ticket)
    } else {
      ticket.state = 'held'
      ticket.connection = connection
      ticket.release = release
      ticket.claim.claimant.changeRunning(-1)
      ticket.claim.granted(connection)
    }
  }

  #fail(ticket: Ticket, error: unknown): void {
    if (ticket.state === 'connecting') {
      ticket.state = 'abandoned'
      ticket.claim.claimant.changeRunning(-1)
      ticket.claim.refused(error)
    }
    this.#vacate(ticket)
  }

  #rest(connection: Connection): void {
    connection.watcher = undefined
    connection.lastUsed = Date.now()
  }

  #checkIn(connection: Connection, release: Release): void {
    this.#rest(connection)
    connection.checkedOut = false
    if (connection.demoted && connection.id > this.#outdated) this.#outdated = newestConnectionId()
    this.#retireIfOutdated(connection)
    // `pg.Pool` starts its idle timer here.
    this.#options.outside(() => release(connection.lost))
  }

  #retireIfOutdated(connection: Connection): void {
    if (connection.id > this.#outdated) return
    connection.destroy(new Error('The connection was replaced, because its server has become read-only'))
  }
}
