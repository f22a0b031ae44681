import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Readable } from 'node:stream'
import type { Database } from '../types.js'
import { readHead, restoreHead, storeHead, type Head } from './head.js'
import { inCurrentScope } from './scope.js'

const METHODS = ['writeHead', 'flushHeaders', 'write', 'end'] as const
const FLAGS = ['headersSent', 'writableEnded'] as const
type Method = (typeof METHODS)[number]
type Send = (...args: unknown[]) => unknown

/**
 * - `passing`: the body flows, short of whatever would let the client take the response for complete.
 * - `holding`: the end is near, so everything is held.
 * - `ended`: the whole response is held.
 * - `open`: the gate has stepped aside.
 * - `discarded`: the response was thrown away, and so is whatever still arrives of it.
 */
type State = 'passing' | 'holding' | 'ended' | 'open' | 'discarded'

/**
 * Keeps a response from being complete until it is opened. The headers wait for the first bytes that may go
 * out, so a response that is sent in one piece can still be replaced by an error.
 *
 * Middleware mounted earlier lies beneath the gate and sees only what is let through. Middleware mounted
 * later lies above it, and finishes its work on the response before the gate reports the end.
 */
export class ResponseGate {
  /** What the handler had made the status when it ended the response, perhaps too late to be sent. */
  statusAtEnd: number | undefined
  readonly #db: Database
  readonly #req: IncomingMessage
  readonly #res: ServerResponse
  readonly #onEnd: () => void
  readonly #beneath: Record<Method, Send>
  /** The response's own properties as they were found. */
  readonly #found = new Map<string, PropertyDescriptor | undefined>()
  readonly #sources = new Set<Readable>()
  #state: State = 'passing'
  /** Fixed at the moment when Node would have sent it. */
  #head: Head | undefined
  #headIsOut: boolean
  /** Body bytes that the client still needs before it has the whole response. */
  #missing = Infinity
  #held: (() => unknown)[] = []

  constructor(db: Database, req: IncomingMessage, res: ServerResponse, onEnd: () => void) {
    this.#db = db
    this.#req = req
    this.#res = res
    this.#onEnd = onEnd
    this.#headIsOut = res.headersSent
    this.#beneath = {
      writeHead: res.writeHead.bind(res) as Send,
      flushHeaders: res.flushHeaders.bind(res),
      write: res.write.bind(res) as Send,
      // Earlier middleware does its last work here, such as saving a session, outside the transaction.
      end: inCurrentScope(db, res.end.bind(res) as Send),
    }
    for (const key of [...METHODS, ...FLAGS]) this.#found.set(key, Object.getOwnPropertyDescriptor(res, key))
    Object.assign(res, {
      writeHead: this.#intercept('writeHead', res, (args) => this.#writeHead(args)),
      flushHeaders: this.#intercept('flushHeaders', undefined, () => this.#flushHeaders()),
      write: this.#intercept('write', false, (args) => this.#write(args)),
    })
    this.#watchEnd(this.#intercept('end', res, (args) => this.#end(args)))
    res.on('pipe', (source) => this.#sources.add(source))
    res.on('unpipe', (source) => this.#sources.delete(source))
  }

  /** The status that the client has been, or is going to be, sent. */
  get status(): number {
    return this.#head?.status ?? this.#res.statusCode
  }

  /** Sends what was held, and steps aside. */
  open(): void {
    this.#state = 'open'
    this.#release()
  }

  /**
   * Throws away what was held and frees the response for an error. Returns whether there was a response to
   * throw away.
   */
  discard(): boolean {
    for (const source of this.#sources) source.unpipe?.(this.#res)
    if (this.#state === 'passing' && !this.#head) {
      this.#state = 'open'
      return false
    }
    this.#state = 'discarded'
    this.#held = []
    // Later middleware goes too: it takes the response for sent, and would swallow or garble another.
    this.#restore([...METHODS, ...FLAGS])
    return true
  }

  #intercept(method: Method, whenDiscarded: unknown, gated: (args: unknown[]) => unknown): Send {
    return (...args) => {
      if (this.#state === 'open') return this.#beneath[method](...args)
      return this.#state === 'discarded' ? whenDiscarded : gated(args)
    }
  }

  /**
   * Middleware above the gate may turn one `end` into several writes, as compression and express-session do.
   * Seeing the call before they do tells those writes from a streamed body, and keeps the headers in.
   */
  #watchEnd(gatedEnd: Send): void {
    let outermost = gatedEnd
    Object.defineProperty(this.#res, 'end', {
      configurable: true,
      enumerable: true,
      get: () => outermost,
      set: (end: Send) => {
        outermost = (...args): unknown => {
          if (this.#state === 'passing') this.#state = 'holding'
          return end.apply(this.#res, args)
        }
      },
    })
  }

  #writeHead(args: unknown[]): unknown {
    if (this.#headIsOut) return this.#beneath.writeHead(...args)
    if (this.#head) return this.#res
    storeHead(this.#res, args)
    const { status } = this.#fixHead()
    this.#held.push(() => this.#beneath.writeHead(status))
    return this.#res
  }

  #flushHeaders(): void {
    this.#fixHead()
    if (this.#admits(0)) this.#beneath.flushHeaders()
    else this.#held.push(this.#beneath.flushHeaders)
  }

  #write(args: unknown[]): unknown {
    const { chunk, encoding, callback } = parse(args)
    const size = Buffer.byteLength(chunk as string, encoding)
    const { status } = this.#fixHead()
    if (this.#admits(size))
      return this.#beneath.write(chunk, encoding, callback && inCurrentScope(this.#db, callback))
    if (this.#state !== 'ended' && this.#hasBody(status)) {
      // A copy, because the callback tells the writer that it may reuse its buffer.
      const copy = typeof chunk === 'string' ? chunk : Buffer.from(chunk as Uint8Array)
      this.#held.push(() => this.#beneath.write(copy, encoding))
    }
    // The writer may be waiting for this before it ends the response.
    if (callback) process.nextTick(callback)
    return true
  }

  #end(args: unknown[]): ServerResponse {
    const { chunk, encoding, callback } = parse(args)
    if (callback) this.#res.once('finish', callback)
    if (this.#state === 'ended') return this.#res
    // Throws for a chunk that Node would refuse, while that can still roll back.
    if (chunk) Buffer.byteLength(chunk as string, encoding)
    this.#fixHead()
    this.#state = 'ended'
    this.statusAtEnd = this.#res.statusCode
    this.#pretend('writableEnded')
    this.#held.push(() => this.#beneath.end(chunk, encoding))
    this.#onEnd()
    return this.#res
  }

  #fixHead(): Head {
    if (this.#head) return this.#head
    const head = readHead(this.#res)
    if (!(head.status >= 100 && head.status <= 999))
      throw new RangeError(`Invalid status code: ${head.status}`)
    const length = Number(this.#res.getHeader('content-length') ?? NaN)
    // Clients follow a redirect as soon as they have its headers.
    const isRedirect = head.status >= 300 && head.status < 400
    if (isRedirect || !this.#hasBody(head.status)) this.#missing = 0
    else if (!Number.isNaN(length)) this.#missing = length
    this.#pretend('headersSent')
    return (this.#head = head)
  }

  #hasBody(status: number): boolean {
    return this.#req.method !== 'HEAD' && status >= 200 && status !== 204 && status !== 205 && status !== 304
  }

  /** Whether `size` more bytes may go out. If so, the head is on its way; if not, nothing later may. */
  #admits(size: number): boolean {
    if (this.#state !== 'passing') return false
    if (size >= this.#missing) {
      this.#state = 'holding'
      return false
    }
    this.#missing -= size
    if (!this.#headIsOut) this.#release()
    return true
  }

  #release(): void {
    this.#restore(FLAGS)
    if (this.#head && !this.#headIsOut) restoreHead(this.#res, this.#head)
    this.#headIsOut = true
    for (const send of this.#held.splice(0)) send()
  }

  /** Handlers and frameworks read these flags to learn whether the request has been answered. */
  #pretend(flag: (typeof FLAGS)[number]): void {
    Object.defineProperty(this.#res, flag, { configurable: true, value: true })
  }

  #restore(keys: readonly string[]): void {
    for (const key of keys) {
      const found = this.#found.get(key)
      if (found) Object.defineProperty(this.#res, key, found)
      else Reflect.deleteProperty(this.#res, key)
    }
  }
}

/** Sorts out the optional arguments of `write` and `end`. */
function parse(args: unknown[]): { chunk: unknown; encoding?: BufferEncoding; callback?: () => void } {
  const [chunk, encoding] = args
  return {
    chunk: typeof chunk === 'function' ? undefined : chunk,
    encoding: typeof encoding === 'string' ? (encoding as BufferEncoding) : undefined,
    callback: args.find((arg): arg is () => void => typeof arg === 'function'),
  }
}
