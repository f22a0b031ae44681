import { backOffMillis } from '../atomic/retry.js'
import { AcquireTimeout, DatabaseEnded } from '../errors.js'
import { checkFunction, checkOptions, rules } from '../options.js'
import type { Supplier } from '../pool/source.js'
import { outside } from '../session/als-context.js'
import type { Runtime } from '../session/runtime.js'
import { ListenLink, type ListenEvents } from './listen-link.js'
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
  #ownSupplier: Supplier | undefined
  #link: ListenLink | undefined
  /** Everything that touches the link is a step, and they run one at a time. This one never rejects. */
  #lastStep: Promise<void> = Promise.resolve()
  /** The step that has not begun yet. All who ask for one meanwhile share it. */
  #nextStep: Promise<void> | undefined
  /** Set while a step is connecting. */
  #opening: AbortController | undefined
  /** Runs while there is a link, and however busy the subscribers are. */
  #heartbeat: NodeJS.Timeout | undefined
  #pingDue = false
  #retry: NodeJS.Timeout | undefined
  /** Steps that have failed in a row. */
  #failures = 0
  #lastReported: string | undefined

  constructor(runtime: Runtime) {
    this.#runtime = runtime
    runtime.closers.add(async () => {
      await this.#remove([...this.#subscribers])
      await this.#ownSupplier?.end()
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
    // Those who stay keep to their back-off, and the next link will know only their channels.
    else if (!this.#link || this.#link.lost) return
    await this.#reconcile().catch(() => {})
  }

  /** Makes the server's list of channels match the subscribers', and tries again later if that fails. */
  #reconcile(): Promise<void> {
    return (this.#nextStep ??= outside(() => {
      const step = this.#lastStep.then(() => {
        this.#nextStep = undefined
        clearTimeout(this.#retry)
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
    if (this.#link?.lost || this.#subscribers.size === 0) await this.#close()
    if (this.#subscribers.size === 0) return
    const link = this.#link ?? (await this.#open())
    const served = [...this.#subscribers]
    try {
      await link.listenTo(new Set(served.map(({ channel }) => channel)))
      if (this.#pingDue) await link.ping()
    } finally {
      this.#pingDue = false
      // A server that refuses LISTEN is a standby, and the next connection may reach the primary.
      if (link.channels.size === 0) await this.#close()
    }
    if (served.length === 0) return
    if (link.lost) throw link.lost
    for (const subscriber of served) {
      const { state, onReconnect } = subscriber
      subscriber.state = 'listening'
      if (state === 'cut off' && onReconnect) this.#call(subscriber, onReconnect)
    }
  }

  /** The wait is random, under a ceiling that doubles from 50 ms to five seconds. */
  #retryLater(failures: number): void {
    clearTimeout(this.#retry)
    if (this.#subscribers.size === 0) return
    const retry = (): void => void this.#reconcile().catch((error) => this.#reportOnce(error))
    this.#retry = outside(() => setTimeout(retry, 5 * backOffMillis(failures + 1)))
  }

  /** An outage is reported once for each thing that goes wrong in it, not once for each attempt. */
  #reportOnce(error: unknown): void {
    if (error === NOBODY || this.#runtime.ending || String(error) === this.#lastReported) return
    this.#lastReported = String(error)
    this.#runtime.report(error)
  }

  async #open(): Promise<ListenLink> {
    const runtime = this.#runtime
    const { listenSource, acquireTimeoutMillis } = runtime.options
    if (listenSource) this.#ownSupplier ??= runtime.openSource(listenSource, acquireTimeoutMillis)
    const opening = (this.#opening = new AbortController())
    const timer = setTimeout(() => {
      opening.abort(
        new AcquireTimeout(`listen waited ${acquireTimeoutMillis} ms for its connection to open.`),
      )
    }, acquireTimeoutMillis)
    try {
      const supplier = this.#ownSupplier ?? runtime.pool.supplier
      this.#link = await ListenLink.open(supplier, this.#events, opening.signal)
    } finally {
      clearTimeout(timer)
      this.#opening = undefined
    }
    this.#heartbeat = setInterval(() => {
      this.#pingDue = true
      this.#reconcile().catch((error) => this.#reportOnce(error))
    }, HEARTBEAT_MILLIS)
    return this.#link
  }

  async #close(): Promise<void> {
    const link = this.#link
    this.#link = undefined
    clearInterval(this.#heartbeat)
    await link?.close().catch((error) => this.#runtime.report(error))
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
      runtime.context.current!.session.possibleWrites++
      return fn()
    }
    void outside(() =>
      runtime
        .run(afterTheSender, { name: `listen ${subscriber.channel}` })
        .catch((error) => runtime.report(error)),
    )
  }
}
