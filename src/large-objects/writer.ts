import { Writable } from 'node:stream'
import { LeakWatch } from '../borrow/leak-watch.js'
import { TransactionClosed } from '../errors.js'
import type { Runtime } from '../session/runtime.js'
import { CHUNK_BYTES, Transfer } from './transfer.js'

type Done = (error?: Error | null) => void

/**
 * Makes its object at the first write. In the caller's transaction it keeps that from committing until the
 * stream has finished, or has been destroyed and its object removed, so that half an object is never stored.
 */
export class LargeObjectWriter extends Writable {
  readonly #runtime: Runtime
  readonly #transfer: Transfer
  readonly #leaks: LeakWatch
  #oid: string | undefined
  #bytes = 0
  #state: 'unopened' | 'writing' | 'stored' = 'unopened'

  constructor(runtime: Runtime) {
    super({ highWaterMark: CHUNK_BYTES })
    this.#runtime = runtime
    this.#transfer = new Transfer(runtime, this)
    this.#leaks = new LeakWatch({
      isBusy: () => this.writableLength > 0 || this.#transfer.block!.state === 'open',
      traffic: () => this.#bytes,
      leaked: (error) => void this.destroy(error),
    })
  }

  get oid(): number | undefined {
    return this.#state === 'stored' ? Number(this.#oid) : undefined
  }

  override _writev(chunks: { chunk: Buffer }[], done: Done): void {
    const bytes = chunks.length === 1 ? chunks[0]!.chunk : Buffer.concat(chunks.map(({ chunk }) => chunk))
    this.#step(done, async () => {
      for (let at = 0; at < bytes.length && !this.destroyed; at += CHUNK_BYTES) {
        const part = bytes.subarray(at, at + CHUNK_BYTES)
        await this.#transfer.call('pg_catalog.lo_put($1, $2, $3)', [this.#oid, this.#bytes, part])
        this.#bytes += part.length
      }
    })
  }

  override _final(done: Done): void {
    this.#step(done, async () => {
      await this.#transfer.commit()
      if (!this.destroyed) this.#state = 'stored'
      // It was destroyed while its own COMMIT was under way. If the removal fails too, `onError` hears of it.
      else if (!this.#transfer.block) await this.#unlink().catch((error) => this.#runtime.report(error))
    })
  }

  override _destroy(error: Error | null, done: Done): void {
    const { block, inOwnScope } = this.#transfer
    const remove = (): Promise<unknown> | undefined => {
      if (this.#state === 'stored' || this.#oid === undefined) return undefined
      return this.#unlink().catch((failure) => {
        block!.spoil(failure, 'A large object was written in part, and could not be removed.')
      })
    }
    void inOwnScope(() => this.#transfer.close(remove)).then(() => {
      this.#leaks.disarm()
      if (this.#state !== 'unopened') block?.leave()
      done(error)
    })
  }

  /** Steps run in the stream's own scope: a write that ran in a later atomic would be undone with that. */
  #step(done: Done, work: () => Promise<void>): void {
    const step = async (): Promise<void> => {
      if (this.#state === 'unopened') await this.#open()
      if (!this.destroyed) await work()
    }
    this.#transfer.inOwnScope(() => this.#transfer.step(step)).then(() => done(), done)
  }

  #unlink(): Promise<unknown> {
    return this.#transfer.call('pg_catalog.lo_unlink($1)', [this.#oid])
  }

  async #open(): Promise<void> {
    const { block } = this.#transfer
    if (block && !block.accepts) throw new TransactionClosed()
    this.#state = 'writing'
    block?.join()
    if (block) this.#leaks.arm(this.#runtime.options.leakTimeoutMillis)
    await this.#transfer.open()
    this.#oid = await this.#transfer.call('pg_catalog.lo_create(0)', [])
  }
}
