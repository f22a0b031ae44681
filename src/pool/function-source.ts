import { isPgClient, type Client } from '../wire/pg-private.js'
import type { CheckedOut, CustomConnection, OpenSource } from './source.js'

/** A function that gives a connection each time that it is called. */
export class FunctionSource implements OpenSource {
  readonly max = Infinity
  readonly pgPool = undefined
  readonly socketFactory = undefined
  readonly ageless = false
  readonly #connect: () => CustomConnection | PromiseLike<CustomConnection>
  readonly #report: (error: unknown) => void

  constructor(
    connect: () => CustomConnection | PromiseLike<CustomConnection>,
    report: (error: unknown) => void,
  ) {
    this.#connect = connect
    this.#report = report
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
      this.#report(failure)
    }
  }
}
