import { ClientConnection } from '../wire/client-connection.js'
import type { Client } from '../wire/pg-private.js'
import type { CustomConnection, OpenSource } from '../pool/source.js'
import { Statement } from '../wire/statement.js'
import { quoteName } from './sql.js'

export interface ListenEvents {
  notified(channel: string, payload: string): void
  lost(error: Error): void
}

/** One connection that listens. Use it for one thing at a time. */
export class ListenConnection {
  readonly channels = new Set<string>()
  readonly #connection: ClientConnection
  readonly #given: CustomConnection

  private constructor(given: CustomConnection, events: ListenEvents) {
    this.#given = given
    this.#connection = new ClientConnection(given.connection)
    this.#connection.watcher = {
      lost: (error): void => events.lost(error),
      heard(event, message): void {
        const { channel, payload = '' } = message as { channel: string; payload?: string }
        if (event === 'notification') events.notified(channel, payload)
      },
    }
  }

  /** A source cannot be told to stop connecting, so what it gives after `signal` has fired is given back. */
  static async open(
    source: OpenSource,
    events: ListenEvents,
    signal: AbortSignal,
  ): Promise<ListenConnection> {
    const given = await new Promise<CustomConnection>((resolve, reject) => {
      signal.addEventListener('abort', () => reject(signal.reason))
      source
        .openAside()
        .then((opened) => (signal.aborted ? opened.release() : resolve(opened)))
        .catch(reject)
    })
    if ((given.connection as Client).on) return new ListenConnection(given, events)
    await given.release()
    throw new TypeError(
      'listen: the source gives connections that emit no events. Set the option listenSource.',
    )
  }

  get lost(): Error | undefined {
    return this.#connection.lost
  }

  async listenTo(wanted: ReadonlySet<string>): Promise<void> {
    const added = [...wanted].filter((channel) => !this.channels.has(channel))
    const dropped = [...this.channels].filter((channel) => !wanted.has(channel))
    const commands = [
      ...added.map((channel) => `LISTEN ${quoteName(channel)}`),
      ...dropped.map((channel) => `UNLISTEN ${quoteName(channel)}`),
    ]
    if (commands.length > 0) await this.#run(commands.join('; '))
    for (const channel of added) this.channels.add(channel)
    for (const channel of dropped) this.channels.delete(channel)
  }

  /** A connection that has gone silent is lost by the time this rejects. */
  ping(): Promise<void> {
    return this.#run('-- ping')
  }

  /** The connection is destroyed, so that no source lends it on while it still listens. */
  async close(): Promise<void> {
    this.#connection.watcher = undefined
    this.#connection.destroy(new Error('Nobody listens on this connection any more'))
    await this.#given.release(this.#connection.lost)
  }

  #run(text: string): Promise<void> {
    const statement = Statement.control(text)
    const result = statement.promise<void>()
    this.#connection.send([statement], () => statement.settle(), true)
    return result
  }
}
