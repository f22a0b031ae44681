import { Readable } from 'node:stream'
import { Block } from '../atomic/block.js'
import { TransactionClosed } from '../errors.js'
import type { Runtime } from '../session/runtime.js'
import { CHUNK_BYTES, Transfer } from './transfer.js'

/** A descriptor that is opened for reading alone keeps the snapshot that it was opened in. */
const INV_READ = 0x40000

/** Opens its object at the first read. */
export class LargeObjectReader extends Readable {
  readonly #runtime: Runtime
  readonly #transfer: Transfer
  readonly #oid: number
  readonly #start: number
  #bytesLeft: number
  #descriptor: string | undefined
  /** The block that the descriptor was opened in, if any. */
  #openedIn: Block | undefined
  #closed: Promise<void> | undefined

  constructor(runtime: Runtime, oid: number, start: number, bytes: number) {
    // In a transaction nothing is read ahead, since that read might wait behind the atomic that consumes it.
    super({ highWaterMark: runtime.context.current instanceof Block ? 0 : 2 * CHUNK_BYTES })
    this.#runtime = runtime
    this.#transfer = new Transfer(runtime, this)
    this.#oid = oid
    this.#start = start
    this.#bytesLeft = bytes
  }

  override _read(): void {
    this.#asConsumer(() => this.#readChunk()).catch((error: Error) => this.destroy(error))
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    void this.#asConsumer(() => this.#close()).then(() => done(error))
  }

  /** As a cursor's, its statements run in the consumer's atomic, or else they would wait behind that. */
  #asConsumer<T>(fn: () => T): T {
    const current = this.#runtime.context.current
    const follows =
      current instanceof Block && current.accepts && current.outermost === this.#transfer.block?.outermost
    return follows ? fn() : this.#transfer.inOwnScope(fn)
  }

  async #readChunk(): Promise<void> {
    const wanted = Math.min(this.#bytesLeft, CHUNK_BYTES)
    const chunk = await this.#transfer.step(async () => {
      if (this.#descriptor === undefined) await this.#open()
      if (this.#wasUndone())
        throw new TransactionClosed('The atomic that this large object was opened in was rolled back.')
      return this.#transfer.read(this.#descriptor!, wanted)
    })
    this.#bytesLeft -= chunk.length
    const last = chunk.length < wanted || this.#bytesLeft === 0
    if (last) await this.#close()
    if (chunk.length > 0) this.push(chunk)
    if (last) this.push(null)
  }

  async #open(): Promise<void> {
    const transfer = this.#transfer
    if (transfer.block) this.#openedIn = this.#runtime.context.current as Block
    await transfer.open()
    this.#descriptor = await transfer.call('pg_catalog.lo_open($1, $2)', [this.#oid, INV_READ])
    if (this.#start > 0)
      await transfer.call('pg_catalog.lo_lseek64($1, $2, 0)', [this.#descriptor, this.#start])
  }

  /** A rollback closes the descriptor, and its number may then be given to another object. */
  #wasUndone(): boolean {
    for (let block = this.#openedIn; block; block = block.parent)
      if (!block.accepts && block.outcome !== 'committed') return true
    return false
  }

  #close(): Promise<void> {
    return (this.#closed ??= this.#transfer.close(() =>
      this.#descriptor === undefined || this.#wasUndone()
        ? undefined
        : this.#transfer.call('pg_catalog.lo_close($1)', [this.#descriptor]),
    ))
  }
}
