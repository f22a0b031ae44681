import type { Readable } from 'node:stream'
import { nextTick } from '../timers.js'
import type { Submittable } from '../wire/streamer.js'

/** The `to` stream of pg-copy-streams. */
type CopyOut = Submittable & Readable & { connection: unknown }

function isCopyOut(submittable: Submittable): submittable is CopyOut {
  return '_copyDataChunks' in submittable && 'push' in submittable
}

/**
 * A COPY TO stream takes the socket over, and reads it only as fast as its consumer does. Once destroyed it
 * would never read again, so neither the end of the statement nor a cancel would be heard. This reads on,
 * and drops the rows.
 */
export class CopyOutGuard {
  #state: 'copying' | 'dropping' | 'over' = 'copying'

  /** `result` settles when the statement has ended. Other Submittables need no guard. */
  static of(submittable: Submittable, result: Promise<unknown>): CopyOutGuard | undefined {
    return isCopyOut(submittable) ? new CopyOutGuard(submittable, result) : undefined
  }

  private constructor(stream: CopyOut, result: Promise<unknown>) {
    const over = (): void => {
      this.#state = 'over'
      // It has dropped its buffers, and the socket is the next statement's.
      stream.connection = null
    }
    result.then(over, over)
    stream._destroy = (error, done): void => {
      // A later error has no consumer left to hear it.
      stream.once('close', () => stream.on('error', () => {}))
      if (this.#state === 'copying' && !stream.readableEnded) {
        this.#state = 'dropping'
        stream.push = (): boolean => true
        nextTick(() => stream._read(0))
      }
      done(error)
    }
  }

  /** Set while unwanted rows still arrive. Only closing the connection stops them. */
  get abandoned(): Error | undefined {
    return this.#state === 'dropping' ? new Error('The COPY was abandoned') : undefined
  }
}
