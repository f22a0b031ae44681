import { backOffMillis } from '../atomic/retry.js'
import { DatabaseEnded } from '../errors.js'
import { checkFunction, checkOptions, rules } from '../options.js'
import { PATIENCE_MILLIS } from '../pool/connection.js'
import type { Supplier } from '../pool/source.js'
import { outside } from '../session/als-context.js'
import type { Runtime } from '../session/runtime.js'
import { ListenLink } from './listen-link.js'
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

/** A Database's subscribers and their one connection, which is open exactly while there are any. */
export class Listeners {
  readonly #runtime: Runtime
  readonly #subscribers = new Set<Subscriber>()
  #ownSupplier: Supplier | undefined
  #link: ListenLink | undefined
  /** Everything that touches the link waits its turn here. */
  #steps: Promise<unknown> = Promise.resolve()
  /** The next heartbeat, or the next attempt to reconnect. */
  #timer: NodeJS.Timeout | undefined
  #failures = 0

  constructor(runtime: Runtime) {
    this.#runtime = runtime
    runtime.closers.add(async () => {
      this.#subscribers.clear()
      await this.#reconcile()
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
      if (this.#subscribers.delete(subscriber)) await this.#reconcile().catch(() => {})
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

  /** Makes the server's list of channels match the subscribers', and sets the timer for the next look. */
  #reconcile(ping = false): Promise<void> {
    return outside(() => {
      const step = this.#steps.then(() => this.#step(ping))
      this.#steps = step.then(
        () => this.#schedule(0),
        () => this.#schedule(this.#failures + 1),
      )
      return step
    })
  }

  async #step(ping: boolean): Promise<void> {
    if (this.#link && (this.#link.lost || this.#subscribers.size === 0)) {
      const link = this.#link
      this.#link = undefined
      await link.close().catch((error) => this.#runtime.report(error))
    }
    if (this.#subscribers.size === 0) return
    const link = (this.#link ??= await this.#open())
    const served = [...this.#subscribers]
    await link.listenTo(new Set(served.map(({ channel }) => channel)))
    for (const subscriber of link.lost ? [] : served) {
      const { state, onReconnect } = subscriber
      subscriber.state = 'listening'
      if (state === 'cut off' && onReconnect) this.#call(subscriber, onReconnect)
    }
    if (ping) await link.ping()
  }

  #schedule(failures: number): void {
    this.#failures = failures
    clearTimeout(this.#timer)
    if (this.#subscribers.size === 0) return
    const healthy = failures === 0 && !this.#link?.lost
    const look = (): void => void this.#reconcile(healthy).catch(() => {})
    this.#timer = setTimeout(look, healthy ? HEARTBEAT_MILLIS : 5 * backOffMillis(failures + 1))
  }

  #open(): Promise<ListenLink> {
    const runtime = this.#runtime
    const { listenSource } = runtime.options
    if (listenSource) this.#ownSupplier ??= runtime.openSource(listenSource, PATIENCE_MILLIS)
    return ListenLink.open(this.#ownSupplier ?? runtime.pool.supplier, {
      notified: (channel, payload) => {
        for (const subscriber of [...this.#subscribers]) {
          if (subscriber.channel === channel) this.#call(subscriber, () => subscriber.handler(payload))
        }
      },
      lost: (error) => {
        for (const subscriber of this.#subscribers)
          if (subscriber.state === 'listening') subscriber.state = 'cut off'
        outside(() => this.#schedule(this.#failures))
        runtime.report(error)
      },
    })
  }

  #call(subscriber: Subscriber, fn: () => unknown): void {
    const runtime = this.#runtime
    if (runtime.ending || !this.#subscribers.has(subscriber)) return
    void outside(() =>
      runtime.run(fn, { name: `listen ${subscriber.channel}` }).catch((error) => runtime.report(error)),
    )
  }
}
