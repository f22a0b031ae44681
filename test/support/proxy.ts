import { once } from 'node:events'
import net from 'node:net'
import type pg from 'pg'
import { cleanup, type Owner } from './cleanup.js'
import { isPing, Link, type Trigger } from './proxy-link.js'
import { deferred } from './wait.js'

/** A flight is what a client sends in one go. With neither `flight` nor `sql`, the next one is hit. */
export interface FaultOptions {
  /**
   * - `cut` closes both sides.
   * - `stall` leaves them open and holds back all data, until `resume()`.
   * - `error` makes the server fail with 57014 at `point`, and `fatal error` with 57P01 and a closed link.
   * - `cancel` sends real cancel requests, as an administrator might, until the flight is answered.
   */
  action: 'cut' | 'stall' | 'error' | 'fatal error' | 'cancel'
  /**
   * Where an error comes, counted from 0 through this flight and the link's later ones. There is a point
   * ahead of each flight's answer, and one after each message of the server that such an error can follow.
   */
  point?: number
  /** For a cut or a stall. `before` (the default): the server never gets the flight. `after`: it acts, and its answer is lost. */
  when?: 'before' | 'after'
  /** The nth flight from now, from 1. With `sql`, the nth that matches. */
  flight?: number
  /** Text that one of the flight's statements contains, or a pattern. Only this can hit a `-- ping`. */
  sql?: string | RegExp
}

export interface Fault {
  /** Whether a flight has met the fault. */
  hit: boolean
  /** Fulfils with that flight's statements once the fault has had its effect. */
  fired: Promise<string[]>
  /** The command tags that the client had been given for that flight ahead of an injected error. */
  completed: string[]
  /** Withdraws a fault that has not been hit. */
  disarm(): void
}

/** Starts a loopback proxy in front of `target`, closed after the test. It declines TLS. */
export async function startProxy(t: Owner, target: pg.PoolConfig, { latencyMillis = 0 } = {}) {
  const proxy = new WireProxy(target)
  proxy.latencyMillis = latencyMillis
  await proxy.listen()
  cleanup(t, () => proxy.close())
  return proxy
}

/** Start-up, authentication, pings and cancel requests pass through without counting as flights. */
export class WireProxy {
  port = 0
  /** The SQL that reached the server, in order. It includes what the server skipped after an error. */
  statements: string[] = []
  /** The same SQL, grouped by flight. */
  flights: string[][] = []
  /** The names of the clients' messages: 'Query', 'Parse', 'Bind', 'Describe', 'Execute', 'Close', 'Sync'... */
  messages: string[] = []
  /** Flights sent while no earlier one awaited its answer. */
  roundTrips = 0
  /** Sessions opened. */
  connections = 0
  cancelRequests = 0
  pings = 0
  /** Added to every round trip. */
  latencyMillis = 0
  /** What becomes of connections made from now on, cancel requests included. */
  newLinks: 'pass' | 'cut' | 'stall' = 'pass'

  readonly #target: pg.PoolConfig
  readonly #links = new Set<Link>()
  readonly #faults = new Set<(statements: string[]) => Trigger | undefined>()
  readonly #server = net.createServer({ noDelay: true }, (client) => this.#accept(client))

  constructor(target: pg.PoolConfig) {
    this.#target = target
  }

  /** The target's config, pointed at the proxy. */
  get config(): pg.PoolConfig {
    return { ...this.#target, host: '127.0.0.1', port: this.port }
  }

  get url(): string {
    const { user, password, database } = this.#target
    const [name, secret, path] = [user, password, database].map((part) =>
      encodeURIComponent(String(part ?? '')),
    )
    return `postgres://${name}:${secret}@127.0.0.1:${this.port}/${path}`
  }

  /** Links that are open now. */
  get openLinks(): number {
    return this.#links.size
  }

  /** Forgets what was recorded. Faults stay armed. */
  reset(): void {
    this.statements = []
    this.flights = []
    this.messages = []
    this.roundTrips = this.connections = this.cancelRequests = this.pings = 0
  }

  /** Arms a fault that hits one flight, on whichever link sends it. */
  fault({ action, when = 'before', flight = 1, sql, point = 0 }: FaultOptions): Fault {
    const fired = deferred<string[]>()
    const disarm = () => {
      this.#faults.delete(check)
      point = Infinity
    }
    const fault: Fault = { hit: false, fired: fired.promise, completed: [], disarm }
    const matches = (text: string) => (typeof sql === 'string' ? text.includes(sql) : text.search(sql!) >= 0)
    const check = (statements: string[]): Trigger | undefined => {
      if (sql === undefined ? isPing(statements) : !statements.some(matches)) return undefined
      if (--flight > 0) return undefined
      this.#faults.delete(check)
      fault.hit = !action.endsWith('error')
      return {
        action,
        when,
        fatal: action === 'fatal error',
        isDue: () => point-- === 0,
        isWithdrawn: () => point === Infinity,
        fire(hit, completed) {
          Object.assign(fault, { hit: true, completed })
          fired.resolve(hit)
        },
      }
    }
    this.#faults.add(check)
    return fault
  }

  /** Cuts the links that are open now. */
  cutAll(): void {
    for (const link of this.#links) link.cut()
  }

  /** Stalls the links that are open now. One still closes when its client hangs up. */
  stallAll(): void {
    for (const link of this.#links) link.stall()
  }

  /** Lets stalled links deliver what they held back, and go on. */
  resume(): void {
    for (const link of this.#links) link.resume()
  }

  async listen(): Promise<void> {
    await once(this.#server.listen(0, '127.0.0.1'), 'listening')
    this.port = (this.#server.address() as net.AddressInfo).port
  }

  async close(): Promise<void> {
    this.cutAll()
    await new Promise((resolve) => this.#server.close(resolve))
  }

  #accept(client: net.Socket): void {
    if (this.newLinks === 'cut') return void client.destroy()
    const { host = '127.0.0.1', port = 5432 } = this.#target
    const address = host.startsWith('/')
      ? { path: `${host}/.s.PGSQL.${port}` }
      : { host, port, noDelay: true }
    const link = new Link(this, client, address, (statements) =>
      [...this.#faults].map((check) => check(statements)).find(Boolean),
    )
    if (this.newLinks === 'stall') link.stall()
    this.#links.add(link)
    client.once('close', () => this.#links.delete(link))
  }
}
