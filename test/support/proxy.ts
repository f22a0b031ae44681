import { once } from 'node:events'
import net from 'node:net'
import type pg from 'pg'
import { cleanup, type Owner } from './cleanup.js'
import { deferred } from './wait.js'
import { CLIENT_MESSAGES, Framer, type Message, StatementTracker } from './wire.js'

const CANCEL_REQUEST = 80877102
const ENCRYPTION_REQUESTS = [80877103, 80877104]
/** Query, Sync, Flush, CopyDone, CopyFail: the messages after which a client may wait for an answer. */
const ENDS_FLIGHT = 'QSHcf'

const { setTimeout } = globalThis

/** Whether the pool pings depends on the clock, so pings are kept apart from what tests count. */
const isPing = (statements: string[]) => statements.length === 1 && statements[0] === '-- ping'

/** A flight is what a client sends in one go. With neither `flight` nor `sql`, the next one is hit. */
export interface FaultOptions {
  /** `cut` closes both sides. `stall` leaves them open and holds back all data, until `resume()`. */
  action: 'cut' | 'stall'
  /** `before` (the default): the server never gets the flight. `after`: it acts, and its answer is lost. */
  when?: 'before' | 'after'
  /** The nth flight from now, from 1. With `sql`, the nth that matches. */
  flight?: number
  /** Text that one of the flight's statements contains, or a pattern. Only this can hit a `-- ping`. */
  sql?: string | RegExp
}

export interface Fault {
  /** Whether a flight has met the fault. */
  hit: boolean
  /** Fulfils with that flight's statements once the link is cut or stalled. */
  fired: Promise<string[]>
  /** Withdraws a fault that has not been hit. */
  disarm(): void
}

interface Trigger extends Pick<FaultOptions, 'action' | 'when'> {
  fire(): void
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
  fault({ action, when = 'before', flight = 1, sql }: FaultOptions): Fault {
    const fired = deferred<string[]>()
    const fault = { hit: false, fired: fired.promise, disarm: () => void this.#faults.delete(check) }
    const matches = (text: string) => (typeof sql === 'string' ? text.includes(sql) : text.search(sql!) >= 0)
    const check = (statements: string[]) => {
      if (sql === undefined ? isPing(statements) : !statements.some(matches)) return undefined
      if (--flight > 0) return undefined
      fault.disarm()
      fault.hit = true
      return { action, when, fire: () => fired.resolve(statements) }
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
    const link = new Link(this, client, net.connect(address), (statements) =>
      [...this.#faults].map((check) => check(statements)).find(Boolean),
    )
    if (this.newLinks === 'stall') link.stall()
    this.#links.add(link)
    client.once('close', () => this.#links.delete(link))
  }
}

/** One client's connection and its counterpart to the server. */
class Link {
  readonly #proxy: WireProxy
  readonly #client: net.Socket
  readonly #server: net.Socket
  readonly #faultFor: (statements: string[]) => Trigger | undefined
  readonly #requests = new Framer()
  readonly #answers = new Framer()
  readonly #tracker = new StatementTracker()
  #phase: 'opening' | 'session' = 'opening'
  /** Messages of a flight whose end has not arrived. */
  #unsent: Message[] = []
  /** ReadyForQuery messages that the server still owes. */
  #owed = 0
  /** A fault that fires once the server has answered. */
  #afterAnswer: Trigger | undefined
  /** While stalled, the deliveries held back. */
  #held: (() => void)[] | undefined
  #delayed: Promise<unknown> | undefined

  constructor(proxy: WireProxy, client: net.Socket, server: net.Socket, faultFor) {
    this.#proxy = proxy
    this.#client = client
    this.#server = server
    this.#faultFor = faultFor
    client.on('data', (chunk) => this.#fromClient(chunk))
    server.on('data', (chunk) => this.#fromServer(chunk))
    client.on('error', () => {}).on('close', () => server.destroySoon())
    server.on('error', () => {})
    server.on('close', () => {
      this.#fireAfterAnswer()
      this.#toClient(() => client.destroySoon())
    })
  }

  cut(): void {
    this.#client.destroy()
    this.#server.destroy()
  }

  stall(): void {
    this.#held ??= []
  }

  resume(): void {
    const held = this.#held ?? []
    this.#held = undefined
    for (const delivery of held) delivery()
  }

  #fromClient(chunk: Buffer): void {
    this.#requests.push(chunk)
    for (let message; (message = this.#requests.next({ typed: this.#phase === 'session' }));) {
      if (this.#phase === 'opening') this.#open(message)
      else this.#unsent.push(message)
    }
    const end = this.#unsent.findLastIndex(({ type }) => ENDS_FLIGHT.includes(type)) + 1
    if (end > 0) this.#sendFlight(this.#unsent.splice(0, end))
    // Passwords, CopyData and Terminate are followed by no Sync.
    if (this.#unsent.length > 0 && 'pdX'.includes(this.#unsent.at(-1)!.type)) {
      const messages = this.#unsent.splice(0)
      this.#deliver(() => this.#toServer(messages))
    }
  }

  #open(packet: Message): void {
    const code = packet.body.readInt32BE(0)
    if (ENCRYPTION_REQUESTS.includes(code)) return this.#toClient(() => this.#client.write('N'))
    if (code === CANCEL_REQUEST) this.#proxy.cancelRequests++
    else this.#proxy.connections++
    this.#phase = 'session'
    this.#deliver(() => this.#toServer([packet]))
  }

  #sendFlight(messages: Message[]): void {
    const statements = messages.flatMap((message) => this.#tracker.read(message) ?? [])
    const trigger = this.#held ? undefined : this.#faultFor(statements)
    if (trigger?.when === 'before') this.#fire(trigger)
    else this.#afterAnswer ??= trigger
    this.#deliver(() => {
      if (isPing(statements)) this.#proxy.pings++
      else this.#record(messages, statements)
      this.#owed += messages.filter(({ type }) => type === 'Q' || type === 'S').length
      this.#toServer(messages)
    })
  }

  #record(messages: Message[], statements: string[]): void {
    if (this.#owed === 0) this.#proxy.roundTrips++
    this.#proxy.flights.push(statements)
    for (const text of statements) this.#proxy.statements.push(text)
    for (const { type } of messages) this.#proxy.messages.push(CLIENT_MESSAGES[type] ?? type)
  }

  #toServer(messages: Message[]): void {
    this.#server.write(Buffer.concat(messages.map(({ bytes }) => bytes)))
  }

  #fromServer(chunk: Buffer): void {
    this.#answers.push(chunk)
    for (let message; (message = this.#answers.next());) {
      // With CopyInResponse it is the client's turn again.
      if (message.type === 'G') this.#owed = 0
      if (message.type === 'Z' && this.#owed > 0) this.#owed--
    }
    // No part of an answer that is to be lost may get through.
    if (this.#afterAnswer) this.stall()
    this.#toClient(() => this.#client.write(chunk))
    if (this.#owed === 0) this.#fireAfterAnswer()
  }

  #fireAfterAnswer(): void {
    if (this.#afterAnswer) this.#fire(this.#afterAnswer)
    this.#afterAnswer = undefined
  }

  #fire(trigger: Trigger): void {
    this[trigger.action]()
    trigger.fire()
  }

  #toClient(write: () => void): void {
    this.#deliver(() => {
      const { latencyMillis } = this.#proxy
      if (latencyMillis === 0 && !this.#delayed) return write()
      const due = new Promise((resolve) => setTimeout(resolve, latencyMillis))
      this.#delayed = Promise.all([this.#delayed, due]).then(write)
    })
  }

  #deliver(delivery: () => void): void {
    if (this.#held) this.#held.push(delivery)
    else if (!this.#client.destroyed) delivery()
  }
}
