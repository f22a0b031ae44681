import type { Readable, Writable } from 'node:stream'
import { Block } from '../atomic/block.js'
import { judge } from '../atomic/outcome.js'
import type { BorrowedClient } from '../borrow/borrowed-client.js'
import { keepInScope } from '../query/scoped-stream.js'
import { withClient } from '../query/with-client.js'
import { capture } from '../session/als-context.js'
import { watchLimits } from '../session/deadline.js'
import type { Runtime } from '../session/runtime.js'
import { Statement } from '../wire/statement.js'
import { copyBytes } from './copy-bytes.js'

/** The most bytes that one statement carries. */
export const CHUNK_BYTES = 256 * 1024

/**
 * The transaction that one stream's statements run in. It is the transaction that the stream was made in,
 * whose other statements then run between the stream's, or else one of its own on a borrowed connection.
 */
export class Transfer {
  /** The block that the stream was made in, if any. */
  readonly block: Block | undefined
  readonly inOwnScope = capture()
  readonly #runtime: Runtime
  readonly #stream: Readable | Writable
  #client: BorrowedClient | undefined
  #isOrdinary = (): boolean => false
  #stopWatching: (() => void) | undefined
  /** Settles when the step that is under way has ended. It never rejects. */
  #idle: Promise<unknown> = Promise.resolve()

  constructor(runtime: Runtime, stream: Readable | Writable) {
    const scope = runtime.context.current
    this.block = scope instanceof Block ? scope : undefined
    this.#runtime = runtime
    this.#stream = stream
    keepInScope(runtime, stream)
  }

  /** Runs one step of the stream, which is `close`'s to wait for. */
  step<T>(work: () => Promise<T>): Promise<T> {
    const done = work()
    this.#idle = done.catch(() => {})
    return done
  }

  async open(): Promise<void> {
    const scope = this.inOwnScope(() => this.#runtime.context.current)
    const { client, isOrdinary } = await this.inOwnScope(() => withClient(this.#runtime, (lent) => lent))
    this.#client = client
    this.#isOrdinary = isOrdinary
    // A stream that waits for its other end would not otherwise hear of an abort or a lost connection.
    const destroy = (reason: unknown): void => void this.#stream.destroy(reason as Error)
    this.#stopWatching = watchLimits('stream', { signal: scope?.session.signal }, destroy)
    client.on('error', destroy)
    if (!this.block) await client.query('BEGIN')
  }

  /** Gives the one value that a function of the server returns, as text, which no type parser changes. */
  async call(expression: string, values: unknown[]): Promise<string> {
    // Only `pg`'s ordinary client is known to send a Buffer unharmed.
    const asText = (value: unknown): unknown =>
      Buffer.isBuffer(value) ? `\\x${value.toString('hex')}` : value
    const sent = this.#isOrdinary() ? values : values.map(asText)
    const statement = new Statement(`SELECT ${expression}::text AS value`, sent)
    const { rows } = (await this.#client!.send(statement)) as { rows: { value: string }[] }
    return rows[0]!.value
  }

  /** Gives the descriptor's next bytes. Fewer than `wanted` mean that the object ends there. */
  async read(descriptor: string, wanted: number): Promise<Buffer> {
    if (this.#isOrdinary()) return copyBytes(this.#client!, Number(descriptor), wanted)
    const hex = await this.call(`pg_catalog.encode(pg_catalog.loread($1, $2), 'hex')`, [descriptor, wanted])
    return Buffer.from(hex, 'hex')
  }

  /** Commits the stream's own transaction, if it has one. From here on only the true outcome ends the stream. */
  async commit(): Promise<void> {
    this.#unwatch()
    if (this.block) return
    const commit = new Statement('COMMIT')
    await this.#client!.send(commit).catch((error) => {
      throw commit.mayHaveRun ? judge(commit, 'COMMIT')[1] : error
    })
  }

  /**
   * Gives the connection back, which rolls back a transaction of its own that is still open. In the caller's
   * transaction `tidy` runs first. If that fails, so has the transaction, which will say so.
   */
  async close(tidy: () => Promise<unknown> | undefined): Promise<void> {
    await this.#idle
    this.#unwatch()
    if (this.block && this.#client) await tidy()?.catch(() => {})
    this.#client?.release()
  }

  #unwatch(): void {
    this.#stopWatching?.()
    this.#client?.removeAllListeners('error')
  }
}
