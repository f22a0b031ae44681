import { isUtf8 } from 'node:buffer'
import { capture } from '../../session/als-context.js'
import { nextTurn, startTimer } from '../../timers.js'

/** A source that never pauses would otherwise be read ahead without end. */
const MOST_READ_AHEAD = { bytes: 1024 * 1024, chunks: 1000 }

/** Whether each response that was made here has its whole body at hand. It need not be found out twice. */
const isWhole = new WeakMap<Response, boolean>()

/** Follows a streamed body on its way to the server. */
export interface BodyWatcher {
  /** The source has ended. The end of the body waits for this, and is not sent if it rejects. */
  readonly ended?: () => unknown
  /** The source has failed. */
  readonly failed?: (error: unknown) => void
  /** The server has given up reading. */
  readonly cancelled?: () => void
  /** Is called if the server has not begun to read after `millis`. */
  readonly unread?: { readonly millis: number; readonly call: () => void }
}

/** @hono/node-server replaces the global `Response`, so `instanceof` misses some. */
export function isResponse(value: unknown): value is Response {
  return (
    typeof (value as Partial<Response> | null | undefined)?.status === 'number' && 'body' in (value as object)
  )
}

/** Whether a response is known to need no more reading. */
export function isAtHand(response: Response): boolean {
  return isWhole.get(response) ?? response.body === null
}

/**
 * Takes over the body of a response, and reads it in the scope that is current now. Every body is a stream, so
 * only reading tells `Response.json(...)` from one that is produced while it is sent.
 */
export class Body {
  readonly #response: Response
  readonly #reader: ReadableStreamDefaultReader<Uint8Array | string>
  readonly #inScope = capture()
  /** Read from the source, and not yet passed on. */
  readonly #chunks: Uint8Array[] = []
  #state: 'open' | 'ended' | 'cancelled' = 'open'
  #bytesRead = 0
  /** The size at which the client takes the body for complete. */
  #completeAt = Infinity
  #reading: Promise<void> | undefined
  #controller: ReadableStreamDefaultController<Uint8Array> | undefined

  /** `response` must have a body. */
  constructor(response: Response) {
    this.#response = response
    this.#reader = response.body!.getReader()
  }

  get hasEnded(): boolean {
    return this.#state === 'ended'
  }

  /** Reads what the source gives within one turn of the event loop. */
  async readAhead(): Promise<void> {
    if (isWhole.has(this.#response)) return
    const turn = new Promise<true>((resolve) => nextTurn(() => resolve(true)))
    while (this.#state === 'open') {
      if (await Promise.race([this.#read(), turn])) return
      // A string is one chunk of any size, and it takes a second read to learn that it has ended.
      const { length } = this.#chunks
      if (length >= MOST_READ_AHEAD.chunks || (length > 1 && this.#bytesRead >= MOST_READ_AHEAD.bytes)) return
    }
  }

  /** Holds back all from `size` bytes on until the source has ended. If so much is read already, reads to the end. */
  async holdFrom(size: number): Promise<void> {
    this.#completeAt = size
    while (this.#state === 'open' && this.#bytesRead >= size) await this.#readAndYield()
  }

  /** Reads to the end, and keeps nothing. */
  async drain(): Promise<void> {
    while (this.#state === 'open') {
      await this.#readAndYield()
      this.#chunks.length = 0
    }
  }

  /** Stops the source, and breaks off the body if it is being sent. */
  cancel(reason: unknown): void {
    this.#state = 'cancelled'
    this.#controller?.error(reason)
    this.#inScope(() => this.#reader.cancel(reason)).catch(() => {})
  }

  /** The response with no body, as the answer to HEAD. */
  toHead(): Response {
    return this.#rebuild(null, true)
  }

  /** The response with the body that has been read to its end. */
  toWhole(): Response {
    const bytes = this.#chunks.length === 1 ? this.#chunks[0]! : Buffer.concat(this.#chunks)
    const response = this.#rebuild(this.#wasText(bytes) ? Buffer.from(bytes).toString() : bytes, true)
    // The server will add a Content-Length, and a response must not have both.
    if (response.headers.has('transfer-encoding')) response.headers.delete('transfer-encoding')
    return response
  }

  /** The response with a body that goes on reading the source as the server asks. */
  toStream(watcher: BodyWatcher): Response {
    const unread = watcher.unread && startTimer(watcher.unread.call, watcher.unread.millis).unref()
    const body = new ReadableStream<Uint8Array>(
      {
        start: (controller): void => void (this.#controller = controller),
        pull: (controller): Promise<void> => {
          unread?.clear()
          return this.#pull(controller, watcher)
        },
        cancel: (reason: unknown): void => {
          unread?.clear()
          this.cancel(reason)
          watcher.cancelled?.()
        },
      },
      { highWaterMark: 0 },
    )
    return this.#rebuild(body, false)
  }

  async #pull(controller: ReadableStreamDefaultController<Uint8Array>, watcher: BodyWatcher): Promise<void> {
    try {
      if (this.#state === 'open' && this.#chunks.length === 0) await this.#read()
      await this.holdFrom(this.#completeAt)
    } catch (error) {
      watcher.failed?.(error)
      throw error
    }
    if (this.hasEnded) await watcher.ended?.()
    if (this.#state === 'cancelled') return
    for (const chunk of this.#chunks.splice(0)) controller.enqueue(chunk)
    if (this.hasEnded) controller.close()
  }

  /** A source that never pauses must not keep a deadline or a disconnect from being heard. */
  async #readAndYield(): Promise<void> {
    await this.#read()
    await new Promise<void>(nextTurn)
  }

  /** Reads one chunk, or joins the read that is under way. A failure stays, for whoever reads next. */
  #read(): Promise<void> {
    return (this.#reading ??= this.#inScope(() => this.#reader.read()).then(({ done, value }) => {
      // A cancelled source looks as if it had ended.
      if (this.#state === 'cancelled') return
      if (done) this.#state = 'ended'
      else this.#keep(value)
      this.#reading = undefined
    }))
  }

  #keep(chunk: Uint8Array | string): void {
    // The standard allows only bytes, but servers take text too.
    const bytes = typeof chunk === 'string' ? Buffer.from(chunk) : chunk
    if (typeof bytes?.byteLength !== 'number') throw new TypeError('A chunk of the body is not bytes or text')
    this.#bytesRead += bytes.byteLength
    this.#chunks.push(bytes)
  }

  /** Bun gives a string its Content-Type only when it sends it, so there a string must stay one. */
  #wasText(bytes: Uint8Array): boolean {
    return 'Bun' in globalThis && !this.#response.headers.has('content-type') && isUtf8(bytes)
  }

  #rebuild(body: ConstructorParameters<typeof Response>[0], whole: boolean): Response {
    const { status, statusText, headers } = this.#response
    const response = new Response(body, { status, statusText, headers: new Headers(headers) })
    isWhole.set(response, whole)
    return response
  }
}

/** The response with one more header. A handler's own response may be shared, or have headers that cannot change. */
export function withHeader(response: Response, name: string, value: string): Response {
  // An upgrade or a network error cannot be copied.
  if (response.status < 200) return response
  const own = isWhole.has(response) ? response : new Response(response.body, response)
  own.headers.append(name, value)
  return own
}
