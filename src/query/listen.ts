import { backOffMillis } from '../atomic/retry.js'
import { AcquireTimeout, DatabaseEnded } from '../errors.js'
import { checkFunction, checkOptions, rules } from '../options.js'
import type { OpenSource } from '../pool/source.js'
import { outside } from '../session/als-context.js'
import type { Runtime } from '../session/runtime.js'
import { startTimer, startWatchdog, type Timer } from '../timers.js'
import { ListenConnection, type ListenEvents } from './listen-connection.js'
import { channelName } from './notify.js'

export interface ListenOptions {
  /** Called, in a new session, once listening has resumed. What was sent in between is lost. */
  onReconnect?: (() => unknown) | undefined
}

/** One handler's interest in a channel. */
export interface Subscription extends AsyncDisposable {
  /** The handler is not called again. A second call does nothing. */
  stop(): Promise<void>
}

interface Subscriber {
  readonly channel: string
  readonly handler: (payload: string) => unknown
  readonly onReconnect: (() => unknown) | undefined
  state: 'joining' | 'listening' | 'cut off'
}

const HEARTBEAT_MILLIS = 5000
/** Why connecting was given up when the last subscriber left. */
const NOBODY = Symbol('nobody listens')

/** A Database's subscribers and their one connection, which is open exactly while there are any. */
export class Listeners {
  readonly #runtime: Runtime
  readonly #subscribers = new Set<Subscriber>()
  #ownSource: OpenSource | undefined
  #connection: ListenConnection | undefined
  /** Everything that touches the connection is a step, and they run one at a time. This one never rejects. */
  #lastStep: Promise<void> = Promise.resolve()
  /** The step that has not begun yet. All who ask for one meanwhile share it. */
  #nextStep: Promise<void> | undefined
  /** Set while a step is connecting. */
  #opening: AbortController | undefined
  /** Runs while there is a connection, and however busy the subscribers are. */
  #heartbeat: Timer | undefined
  #pingDue = false
  #retry: Timer | undefined
  /** Steps that have failed in a row. */
  #failures = 0
  #lastReported: string | undefined

  constructor(runtime: Runtime) {
    this.#runtime = runtime
    runtime.closers.add(async () => {
      await this.#remove([...this.#subscribers])
      await this.#ownSource?.end()
    })
  }

  async listen(
    channel: string,
    handler: Subscriber['handler'],
    options?: ListenOptions,
  ): Promise<Subscription> {
    checkFunction('listen', handler)
    checkOptions('listen', options, { onReconnect: rules.function })
    if (this.#runtime.ending) throw new DatabaseEnded()
    const subscriber: Subscriber = {
      channel: channelName('listen', channel),
      handler,
      onReconnect: options?.onReconnect,
      state: 'joining',
    }
    const stop = async (): Promise<void> => {
      if (this.#subscribers.has(subscriber)) await this.#remove([subscriber])
    }
    this.#subscribers.add(subscriber)
    try {
      await this.#reconcile()
    } catch (error) {
      void stop()
      throw error
    }
    if (!this.#subscribers.has(subscriber)) throw new DatabaseEnded()
    return { stop, [Symbol.asyncDispose]: stop }
  }

  async #remove(leaving: Subscriber[]): Promise<void> {
    for (const subscriber of leaving) this.#subscribers.delete(subscriber)
    if (this.#subscribers.size === 0)
      this.#opening?.abort(this.#runtime.ending ? new DatabaseEnded() : NOBODY)
    // Those who stay keep to their back-off, and the next connection will know only their channels.
    else if (!this.#connection || this.#connection.lost) return
    await this.#reconcile().catch(() => {})
  }

  /** Makes the server's list of channels match the subscribers', and tries again later if that fails. */
  #reconcile(): Promise<void> {
    return (this.#nextStep ??= outside(() => {
      const step = this.#lastStep.then(() => {
        this.#nextStep = undefined
        this.#retry?.clear()
        return this.#step()
      })
      this.#lastStep = step.then(
        () => {
          this.#failures = 0
          this.#lastReported = undefined
        },
        () => this.#retryLater(++this.#failures),
      )
      return step
    }))
  }

  async #step(): Promise<void> {
    if (this.#connection?.lost || this.#subscribers.size === 0) await this.#close()
    if (this.#subscribers.size === 0) return
    const connection = this.#connection ?? (await this.#open())
    const served = [...this.#subscribers]
    try {
      await connection.listenTo(new Set(served.map(({ channel }) => channel)))
      if (this.#pingDue) await connection.ping()
    } finally {
      this.#pingDue = false
      // A server that refuses LISTEN is a standby, and the next connection may reach the primary.
      if (connection.channels.size === 0) await this.#close()
    }
    if (served.length === 0) return
    if (connection.lost) throw connection.lost
    for (const subscriber of served) {
      const { state, onReconnect } = subscriber
      subscriber.state = 'listening'
      if (state === 'cut off' && onReconnect) this.#call(subscriber, onReconnect)
    }
  }

  /** The wait is random, under a ceiling that doubles from 50 ms to five seconds. */
  #retryLater(failures: number): void {
    this.#retry?.clear()
    if (this.#subscribers.size === 0) return
    const retry = (): void => void this.#reconcile().catch((error) => this.#reportOnce(error))
    this.#retry = outside(() => startTimer(retry, 5 * backOffMillis(failures + 1)))
  }

  /** An outage is reported once for each thing that goes wrong in it, not once for each attempt. */
  #reportOnce(error: unknown): void {
    if (error === NOBODY || this.#runtime.ending || String(error) === this.#lastReported) return
    this.#lastReported = String(error)
    this.#runtime.report(error)
  }

  async #open(): Promise<ListenConnection> {
    const runtime = this.#runtime
    const { listenSource, acquireTimeoutMillis } = runtime.options
    if (listenSource) this.#ownSource ??= runtime.openSource(listenSource, acquireTimeoutMillis)
    const opening = (this.#opening = new AbortController())
    const timer = startWatchdog(() => {
      opening.abort(
        new AcquireTimeout(`listen waited ${acquireTimeoutMillis} ms for its connection to open.`),
      )
    }, acquireTimeoutMillis)
    try {
      const source = this.#ownSource ?? runtime.pool.source
      this.#connection = await ListenConnection.open(source, this.#events, opening.signal)
    } finally {
      timer.clear()
      this.#opening = undefined
    }
    this.#beatLater()
    return this.#connection
  }

  #beatLater(): void {
    this.#heartbeat = startTimer(() => {
      this.#beatLater()
      this.#pingDue = true
      this.#reconcile().catch((error) => this.#reportOnce(error))
    }, HEARTBEAT_MILLIS)
  }

  async #close(): Promise<void> {
    const connection = this.#connection
    this.#connection = undefined
    this.#heartbeat?.clear()
    await connection?.close().catch((error) => this.#runtime.report(error))
  }

  readonly #events: ListenEvents = {
    notified: (channel, payload) => {
      for (const subscriber of [...this.#subscribers]) {
        if (subscriber.channel === channel) this.#call(subscriber, () => subscriber.handler(payload))
      }
    },
    lost: (error) => {
      for (const subscriber of this.#subscribers) {
        if (subscriber.state === 'listening') subscriber.state = 'cut off'
      }
      this.#retryLater(this.#failures)
      this.#reportOnce(error)
    },
  }

  #call(subscriber: Subscriber, fn: () => unknown): void {
    const runtime = this.#runtime
    if (runtime.ending || !this.#subscribers.has(subscriber)) return
    const afterTheSender = (): unknown => {
      // A replica must have the commit that sent the notification, as if it were the session's own write.
      runtime.followCommits()
      return fn()
    }
    void outside(() =>
      runtime
        .run(afterTheSender, { name: `listen ${subscriber.channel}` })
        .catch((error) => runtime.report(error)),
    )
  }
}
