import { once } from 'node:events'
import pg from 'pg'
import { nextTick, startWatchdog, ticksAreFaked, type Timer } from '../timers.js'
import {
  clientClassOf,
  newestClientOf,
  protocolOf,
  serveIdleClients,
  setClientClass,
  type Client,
  type SocketFactory,
} from '../wire/pg-private.js'
import type { CheckedOut, CustomConnection, OpenSource, SourceOptions } from './source.js'

const CLOSE_MILLIS = 1000
const LONGEST_TIMER = 2 ** 31 - 1

function cut(client: pg.Client): void {
  protocolOf(client as Client)?.stream.destroy()
}

/** Waits for a client to close, but not long for a server that stays silent. */
async function closeWithin(client: pg.Client, closed: Promise<unknown>): Promise<void> {
  if (!protocolOf(client as Client)) return
  const watchdog = startWatchdog(() => cut(client), CLOSE_MILLIS)
  await closed.catch(() => {})
  watchdog.clear()
}

/** `pg.Pool` keeps a client's slot until these two hooks have answered, even if the client has closed. */
function failHooksOnClose(config: pg.PoolConfig): object {
  const { onConnect, verify } = config as {
    onConnect?: (client: pg.Client) => unknown
    verify?: (client: pg.Client, done: (error?: unknown) => void) => void
  }
  const unlessClosed = (client: pg.Client, hook: () => unknown): Promise<unknown> =>
    new Promise((resolve, reject) => {
      const closed = (): void => reject(new Error('The connection was closed before it had been set up'))
      client.once('end', closed)
      new Promise((run) => run(hook())).then(resolve, reject).finally(() => client.off('end', closed))
    })
  return {
    ...(onConnect && { onConnect: (client: pg.Client) => unlessClosed(client, () => onConnect(client)) }),
    ...(verify && {
      verify(client: pg.Client, done: (error?: unknown) => void): void {
        unlessClosed(client, () => new Promise((answer) => verify(client, answer))).then(done, done)
      },
    }),
  }
}

/** A `pg.Pool`: one that the application passed in, or one that we make from a config and so also end. */
export class PgSource implements OpenSource {
  readonly max: number
  readonly pgPool: pg.Pool
  readonly socketFactory: SocketFactory | undefined
  readonly ageless: boolean
  /** The open clients, if the pool is ours. `pg.Pool` cannot close one whose server has gone silent. */
  readonly #clients: Set<pg.Client> | undefined
  readonly #options: SourceOptions
  /** The clients that are being opened, each with the timer that gives up on it. */
  readonly #opening = new WeakMap<object, Timer>()
  readonly #unused = new WeakSet<object>()
  readonly #onConnect = (client: pg.Client): void => {
    this.#unused.add(client)
    // While `verify` runs, `pg.Pool` does not listen for the client's errors.
    client.on('error', () => {})
  }
  readonly #onRelease = (_error: unknown, client: object): void => {
    this.#unused.delete(client)
    this.#opened(client)
  }
  readonly #onError = (error: Error & { client?: unknown }): void => {
    // `pg.Pool` hangs the client on the error, and a logger would print its keys and config.
    if ('client' in error) Object.defineProperty(error, 'client', { enumerable: false })
    this.#options.report(error)
  }

  constructor(given: pg.Pool | pg.PoolConfig, options: SourceOptions) {
    const passedIn = 'totalCount' in given
    const pool = (this.pgPool = passedIn ? given : new pg.Pool(given))
    const { max, maxUses, maxLifetimeSeconds, stream } = pool.options
    this.max = max
    this.socketFactory = typeof stream === 'function' ? stream : undefined
    this.ageless = !passedIn && maxUses === Infinity && !maxLifetimeSeconds
    this.#options = options
    pool.on('connect', this.#onConnect).on('release', this.#onRelease).on('error', this.#onError)
    if (passedIn) return

    const clients = (this.#clients = new Set())
    const made = (client: pg.Client): void => {
      const protocol = protocolOf(client as Client)
      if (!protocol) return
      clients.add(client)
      // The client's own 'end' comes a tick later, and never if a test has faked `process.nextTick`.
      protocol.once('end', () => clients.delete(client))
      this.#limitOpening(client)
    }
    Object.assign(pool.options, failHooksOnClose(given))
    setClientClass(
      pool,
      class Client extends clientClassOf(pool) {
        constructor(config?: string | pg.ClientConfig) {
          super(config)
          made(this)
        }
      },
    )
  }

  isNew(client: Client): boolean {
    return this.#unused.has(client)
  }

  checkOut(done: CheckedOut): void {
    const { pgPool } = this
    const open = pgPool.totalCount
    // A client keeps the callback that opened it for life, and must not keep that caller's session with it.
    let waiting: CheckedOut | undefined = done
    pgPool.connect((error, client, release) => {
      const answer = waiting
      waiting = undefined
      if (client) this.#opened(client)
      answer?.(error, client, release)
    })
    if (ticksAreFaked()) nextTick(serveIdleClients, pgPool)
    const opening =
      !this.#clients && waiting !== undefined && pgPool.totalCount > open && newestClientOf(pgPool)
    if (opening) this.#limitOpening(opening)
  }

  async openAside(): Promise<CustomConnection> {
    const client = new (clientClassOf(this.pgPool))(this.pgPool.options)
    client.on('error', () => {})
    const watchdog = startWatchdog(() => cut(client), this.#options.connectTimeoutMillis)
    try {
      await client.connect()
    } catch (error) {
      cut(client)
      throw error
    } finally {
      watchdog.clear()
      this.#opened(client)
    }
    return { connection: client, release: () => closeWithin(client, client.end()) }
  }

  async end(): Promise<void> {
    this.pgPool.off('connect', this.#onConnect).off('release', this.#onRelease)
    if (!this.#clients) return void this.pgPool.off('error', this.#onError)
    const closed = [...this.#clients].map((client) =>
      closeWithin(client, once(protocolOf(client as Client)!, 'end')),
    )
    await Promise.all([this.pgPool.end(), ...closed])
  }

  /** Closes the client unless it is ready in time. `pg.Pool` never gives up on connecting or on its hooks. */
  #limitOpening(client: pg.Client): void {
    // This is later than the caller's own timeout, whose error says more.
    const millis = Math.min(this.#options.connectTimeoutMillis + CLOSE_MILLIS, LONGEST_TIMER)
    this.#opening.set(client, startWatchdog(() => cut(client), millis).unref())
    client.once('end', () => this.#opened(client))
  }

  #opened(client: object): void {
    this.#opening.get(client)?.clear()
    this.#opening.delete(client)
  }
}
