import { once } from 'node:events'
import pg from 'pg'
import { isPgClient, protocolOf, type Client } from '../wire/driver.js'

/** What a function source gives. `connection` needs no more than `query(text, values?, callback)`. */
export interface CustomConnection {
  connection: { query(...args: never[]): unknown }
  /** Called once, with an error if the connection must not be used again. */
  release(error?: Error): unknown
}

/** Where connections come from: a connection string, a pool's config, a pool, or a function. */
export type Source =
  string | pg.PoolConfig | pg.Pool | (() => CustomConnection | PromiseLike<CustomConnection>)

export type Release = (error?: Error) => void
export type CheckedOut = (error: unknown, client?: Client, release?: Release) => void

/** Every kind of source, behind one face. */
export interface Supplier {
  readonly max: number
  /** The `pg.Pool` behind it, if there is one. */
  readonly pgPool: pg.Pool | undefined
  /** Whether a busy connection may go from one holder to the next without the source seeing it. */
  readonly ageless: boolean
  /** Whether the client was opened for this checkout, and so needs no ping. */
  isNew(client: Client): boolean
  /** May throw, or call back synchronously. */
  checkOut(done: CheckedOut): void
  /** A connection that takes no place in the pool, where the source allows that. */
  openAside(): Promise<CustomConnection>
  end(): Promise<void>
}

export interface SupplierOptions {
  readonly connectTimeoutMillis: number
  readonly report: (error: unknown) => void
}

const CLOSE_MILLIS = 1000

export function isSource(value: unknown): value is Source {
  if (typeof value === 'object') return value !== null && !Array.isArray(value) && !(value instanceof Promise)
  return typeof value === 'function' || (typeof value === 'string' && value !== '')
}

export function openSource(source: Source | undefined, options: SupplierOptions): Supplier {
  if (typeof source === 'function') return new FunctionSupplier(source, options)
  if (typeof source === 'object' && 'connect' in source) {
    if ('totalCount' in source) return new PgSupplier(source, undefined, options)
    throw new TypeError('The source is a single client. Pass a pg.Pool, its config or a connection string')
  }
  const config =
    typeof source === 'object' ? source : { connectionString: source ?? process.env.DATABASE_URL }
  if (config.max !== undefined && !(Number.isSafeInteger(config.max) && config.max > 0)) {
    throw new TypeError('The source\'s "max" must be a whole number, 1 or more')
  }
  const clients = new Set<pg.Client>()
  const pool = new pg.Pool(config) as pg.Pool & { Client: typeof pg.Client }
  pool.Client = tracked(pool.Client, clients, options.connectTimeoutMillis)
  return new PgSupplier(pool, clients, options)
}

function cut(client: pg.Client): void {
  protocolOf(client as unknown as Client)?.stream.destroy()
}

/** Says goodbye, and does not wait long for a server that stays silent. */
async function closeWithin(client: pg.Client, closed: Promise<unknown>): Promise<void> {
  if (!protocolOf(client as unknown as Client)) return
  const timer = setTimeout(cut, CLOSE_MILLIS, client)
  await closed.catch(() => {})
  clearTimeout(timer)
}

/** `pg.Pool` can neither give up on connecting nor close a silent link, so we keep hold of its clients. */
function tracked(Base: typeof pg.Client, clients: Set<pg.Client>, timeoutMillis: number): typeof pg.Client {
  return class Client extends Base {
    constructor(config?: string | pg.ClientConfig) {
      super(config)
      if (!protocolOf(this as never)) return
      // Later than the caller's own timeout, whose error says more.
      const timer = setTimeout(cut, Math.min(timeoutMillis + CLOSE_MILLIS, 2 ** 31 - 1), this).unref()
      clients.add(this)
      this.once('connect', () => clearTimeout(timer))
      this.once('end', () => {
        clearTimeout(timer)
        clients.delete(this)
      })
    }
  }
}

class PgSupplier implements Supplier {
  readonly max: number
  readonly pgPool: pg.Pool
  readonly ageless: boolean
  /** Set if the pool is ours to end. */
  readonly #clients: Set<pg.Client> | undefined
  readonly #options: SupplierOptions
  readonly #unused = new WeakSet<object>()
  readonly #onConnect = (client: object): void => void this.#unused.add(client)
  readonly #onRelease = (_error: unknown, client: object): void => void this.#unused.delete(client)
  readonly #onError = (error: Error & { client?: unknown }): void => {
    // `pg.Pool` hangs the client on the error, and a logger would print its keys and config.
    if ('client' in error) Object.defineProperty(error, 'client', { enumerable: false })
    this.#options.report(error)
  }

  constructor(pool: pg.Pool, clients: Set<pg.Client> | undefined, options: SupplierOptions) {
    this.pgPool = pool
    this.max = pool.options.max
    this.ageless =
      clients !== undefined && pool.options.maxUses === Infinity && !pool.options.maxLifetimeSeconds
    this.#clients = clients
    this.#options = options
    pool.on('connect', this.#onConnect).on('release', this.#onRelease).on('error', this.#onError)
  }

  isNew(client: Client): boolean {
    return this.#unused.has(client)
  }

  checkOut(done: CheckedOut): void {
    // A client keeps the callback that opened it for life, and must not keep that caller's session with it.
    let waiting: CheckedOut | undefined = done
    this.pgPool.connect((error, client, release) => {
      const answer = waiting
      waiting = undefined
      answer?.(error, client as Client | undefined, release)
    })
  }

  async openAside(): Promise<CustomConnection> {
    const { Client, options } = this.pgPool as pg.Pool & { Client: typeof pg.Client }
    const client = new Client(options)
    client.on('error', () => {})
    const timer = setTimeout(cut, this.#options.connectTimeoutMillis, client)
    try {
      await client.connect()
    } catch (error) {
      cut(client)
      throw error
    } finally {
      clearTimeout(timer)
    }
    return { connection: client, release: () => closeWithin(client, client.end()) }
  }

  async end(): Promise<void> {
    this.pgPool.off('connect', this.#onConnect).off('release', this.#onRelease)
    if (!this.#clients) return void this.pgPool.off('error', this.#onError)
    const closed = [...this.#clients].map((client) => closeWithin(client, once(client, 'end')))
    await Promise.all([this.pgPool.end(), ...closed])
  }
}

class FunctionSupplier implements Supplier {
  readonly max = Infinity
  readonly pgPool = undefined
  readonly ageless = false
  readonly #connect: () => CustomConnection | PromiseLike<CustomConnection>
  readonly #options: SupplierOptions

  constructor(connect: () => CustomConnection | PromiseLike<CustomConnection>, options: SupplierOptions) {
    this.#connect = connect
    this.#options = options
  }

  /** Only `pg`'s own clients are pinged: a custom connection sees just the statements it was promised. */
  isNew(client: Client): boolean {
    return !isPgClient(client)
  }

  checkOut(done: CheckedOut): void {
    this.openAside().then(
      (given) => done(undefined, given.connection, (error) => void this.#release(given, error)),
      (error) => done(error ?? new Error('The source rejected without a reason')),
    )
  }

  async openAside(): Promise<CustomConnection> {
    let given = (await this.#connect()) as Partial<CustomConnection> | undefined
    // `() => pool.connect()` gives a client, whose own `connection` is the protocol beneath it.
    if (given?.release && 'query' in given && isPgClient(given as Client)) {
      given = { connection: given as Client, release: given.release.bind(given) }
    }
    if (typeof given?.connection?.query !== 'function' || typeof given.release !== 'function') {
      throw new TypeError('A function source must give { connection, release }, with connection.query()')
    }
    return given as CustomConnection
  }

  async end(): Promise<void> {}

  async #release(given: CustomConnection, error: Error | undefined): Promise<void> {
    try {
      await given.release(error)
    } catch (failure) {
      this.#options.report(failure)
    }
  }
}
