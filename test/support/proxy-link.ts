import net from 'node:net'
import { type Injection, Injector } from './injector.js'
import type { FaultOptions, WireProxy } from './proxy.js'
import { build, CLIENT_MESSAGES, Framer, type Message, StatementTracker } from './wire.js'

const CANCEL_REQUEST = 80877102
const ENCRYPTION_REQUESTS = [80877103, 80877104]
/** Query, Sync, Flush, CopyDone, CopyFail: the messages after which a client may wait for an answer. */
const ENDS_FLIGHT = 'QSHcf'

const { setTimeout } = globalThis

/** Whether the pool pings depends on the clock, so pings are kept apart from what tests count. */
export const isPing = (statements: string[]) => statements.length === 1 && statements[0] === '-- ping'

/** A fault that a flight has met. */
export interface Trigger extends Pick<FaultOptions, 'action' | 'when'>, Injection {}

/** One client's connection and its counterpart to the server. */
export class Link {
  readonly #proxy: WireProxy
  readonly #client: net.Socket
  readonly #server: net.Socket
  readonly #address: net.NetConnectOpts
  readonly #faultFor: (statements: string[]) => Trigger | undefined
  readonly #requests = new Framer()
  readonly #answers = new Framer()
  readonly #tracker = new StatementTracker()
  #phase: 'opening' | 'session' = 'opening'
  /** Messages of a flight whose end has not arrived. */
  #unsent: Message[] = []
  /** ReadyForQuery messages that the server still owes. */
  #owed = 0
  /** ReadyForQuery messages that it has sent. */
  #readies = 0
  /** A fault that fires once the server has answered. */
  #afterAnswer: (() => void) | undefined
  /** While set, flights and answers pass through it. */
  #injector: Injector | undefined
  /** The process id and secret that a cancel request needs. */
  #backendKey: Buffer | undefined
  /** While stalled, the deliveries held back. */
  #held: (() => void)[] | undefined
  #delayed: Promise<unknown> | undefined

  constructor(proxy: WireProxy, client: net.Socket, address: net.NetConnectOpts, faultFor) {
    const server = net.connect(address)
    this.#address = address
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
    if (this.#injector?.withdrawn && this.#owed === 0) this.#injector = undefined
    const trigger = this.#held ? undefined : this.#faultFor(statements)
    if (trigger) this.#meet(trigger, statements)
    this.#deliver(() => {
      if (isPing(statements)) this.#proxy.pings++
      else this.#record(messages, statements)
      this.#owed += messages.filter(({ type }) => type === 'Q' || type === 'S').length
      if (this.#injector?.done === false && !isPing(statements))
        this.#injector.fromClient(messages, statements)
      else this.#toServer(messages)
    })
  }

  #meet(trigger: Trigger, statements: string[]): void {
    const { action, when } = trigger
    const fire = () => trigger.fire(statements, [])
    if (action === 'cancel') return void this.#cancelUntilAnswered().then(fire)
    if (action === 'cut' || action === 'stall') {
      const act = () => (this[action](), fire())
      if (when === 'before') act()
      else this.#afterAnswer ??= act
      return
    }
    this.#injector = new Injector(trigger, {
      toServer: (messages) => this.#toServer(messages),
      toClient: (message) => this.#answer([message]),
      close: () => this.#server.destroy(),
    })
  }

  /** Answers are held back while a request is under way, so that it cannot hit the client's next flight. */
  async #cancelUntilAnswered(): Promise<void> {
    const code = Buffer.alloc(4)
    code.writeInt32BE(CANCEL_REQUEST)
    const request = build('', Buffer.concat([code, this.#backendKey!]))
    // The flight goes first.
    await null
    const lastReady = this.#readies + this.#owed
    for (
      let pause = 1;
      this.#readies < lastReady && !this.#server.destroyed;
      pause = Math.min(2 * pause, 50)
    ) {
      this.stall()
      const socket = net.connect(this.#address).on('error', () => {})
      socket.resume().write(request.bytes)
      await new Promise((resolve) => socket.once('close', resolve))
      this.resume()
      if (this.#readies < lastReady) await new Promise((resolve) => setTimeout(resolve, pause))
    }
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
    const messages: Message[] = []
    for (let message; (message = this.#answers.next()) && !this.#server.destroyed;) {
      if (this.#injector?.done === false) this.#injector.fromServer(message)
      else messages.push(message)
    }
    if (messages.length > 0) this.#answer(messages)
  }

  #answer(messages: Message[]): void {
    for (const { type, body } of messages) {
      if (type === 'K') this.#backendKey = body
      // With CopyInResponse it is the client's turn again.
      if (type === 'G') this.#owed = 0
      if (type === 'Z') this.#readies++
      if (type === 'Z' && this.#owed > 0) this.#owed--
    }
    // No part of an answer that is to be lost may get through.
    if (this.#afterAnswer) this.stall()
    this.#toClient(() => this.#client.write(Buffer.concat(messages.map(({ bytes }) => bytes))))
    if (this.#owed === 0) this.#fireAfterAnswer()
  }

  #fireAfterAnswer(): void {
    this.#afterAnswer?.()
    this.#afterAnswer = undefined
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
