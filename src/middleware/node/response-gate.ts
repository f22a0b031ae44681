import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Readable } from 'node:stream'
import { capture } from '../../session/als-context.js'
import { nextTick, nextTurn } from '../../timers.js'
import { isRedirect } from '../lifecycle/errors.js'
import type { AnswerListener } from '../lifecycle/exchange.js'
import { readHead, restoreHead, storeHead, type Head } from './head.js'
import { interceptEnd, type Send } from './response-end.js'

const METHODS = ['writeHead', 'flushHeaders', 'write', 'end'] as const
const FLAGS = ['headersSent', 'writableEnded'] as const
type Method = (typeof METHODS)[number]

/** Bytes that are gathered in a body's first turn before it counts as streamed. A pipe needs back-pressure. */
const MOST_GATHERED = { piped: 64 * 1024, written: 16 * 1024 * 1024 }

export interface GateOwner extends AnswerListener {
  /** Ties a function that later middleware assigns to `res.end` to that middleware's scope. */
  keepScopeOf(wrapper: Send): Send
}

/**
 * - `gathering`: what is written is held until the turn ends, since the end may follow at once.
 * - `passing`: the body flows, short of whatever would let the client take the response for complete.
 * - `holding`: the end is near, so everything is held.
 * - `ended`: the whole response is held.
 * - `open`: the gate has stepped aside.
 * - `discarded`: the response was thrown away, and so is whatever still arrives of it.
 */
type State = 'gathering' | 'passing' | 'holding' | 'ended' | 'open' | 'discarded'

/**
 * Keeps a response from being complete until it is opened. The headers wait for the first bytes that may go
 * out, so a response that is written and ended in one turn can still be replaced by an error.
 *
 * Middleware mounted earlier lies beneath the gate and sees only what is let through. Middleware mounted
 * later lies above it, and finishes its work on the response before the gate reports the end.
 */
export class ResponseGate {
  /** What the handler had made the status when it ended the response, perhaps too late to be sent. */
  statusAtEnd: number | undefined
  isPiped = false
  readonly #req: IncomingMessage
  readonly #res: ServerResponse
  readonly #owner: GateOwner
  readonly #beneath: Record<Method, Send>
  /** The response's own properties as they were found. */
  readonly #found = new Map<string, PropertyDescriptor | undefined>()
  readonly #sources = new Set<Readable>()
  #state: State = 'gathering'
  /** Fixed at the moment when Node would have sent it. */
  #head: Head | undefined
  #headIsOut: boolean
  /** Body bytes that the client still needs before it has the whole response. */
  #missing = Infinity
  /** Bytes held while gathering. It is set by the first write. */
  #gathered: number | undefined
  #held: (() => unknown)[] = []

  constructor(req: IncomingMessage, res: ServerResponse, owner: GateOwner) {
    this.#req = req
    this.#res = res
    this.#owner = owner
    this.#headIsOut = res.headersSent
    this.#beneath = {
      writeHead: res.writeHead.bind(res) as Send,
      flushHeaders: res.flushHeaders.bind(res),
      write: res.write.bind(res) as Send,
      end: res.end.bind(res) as Send,
    }
    for (const key of [...METHODS, ...FLAGS]) this.#found.set(key, Object.getOwnPropertyDescriptor(res, key))
    Object.assign(res, {
      writeHead: this.#intercept('writeHead', res, (args) => this.#writeHead(args)),
      flushHeaders: this.#intercept('flushHeaders', undefined, () => this.#flushHeaders()),
      write: this.#intercept('write', false, (args) => this.#write(args)),
    })
    this.#watchEnd(this.#intercept('end', res, (args) => this.#end(args)))
    res.on('pipe', (source) => {
      this.isPiped = true
      this.#sources.add(source)
    })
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
    const hadAnswered = this.#state !== 'gathering' || this.#head !== undefined
    this.#state = 'discarded'
    this.#held = []
    // Later middleware goes too. It would garble a second response, or save what has been rolled back.
    this.#restore([...METHODS, ...FLAGS])
    return hadAnswered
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
    const announce = (end: Send): Send => {
      const announced: Send = (...args) => {
        // Each wrapper of `end` calls the one beneath it, so only a call of the outermost is an answer.
        if (this.#res.end === announced) this.#owner.answering()
        return end(...args)
      }
      return announced
    }
    const holdFirst =
      (end: Send): Send =>
      (...args) => {
        if (this.#state === 'gathering' || this.#state === 'passing') this.#state = 'holding'
        return end(...args)
      }
    interceptEnd(this.#res, announce(gatedEnd), (wrapper) =>
      announce(holdFirst(this.#owner.keepScopeOf(wrapper))),
    )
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
    if (this.#admits(size)) {
      const inScope = callback && capture()
      return this.#beneath.write(
        chunk,
        encoding,
        inScope && ((error?: Error) => inScope(() => callback(error))),
      )
    }
    if (this.#state !== 'ended' && this.#hasBody(status)) {
      // A copy, because the callback tells the writer that it may reuse its buffer.
      const copy = typeof chunk === 'string' ? chunk : Buffer.from(chunk as Uint8Array)
      this.#held.push(() => this.#beneath.write(copy, encoding))
    }
    // The writer may be waiting for this before it ends the response.
    if (callback) nextTick(callback)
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
    this.#owner.answered()
    return this.#res
  }

  #fixHead(): Head {
    if (this.#head) return this.#head
    const head = readHead(this.#res)
    if (!(head.status >= 100 && head.status <= 999))
      throw new RangeError(`Invalid status code: ${head.status}`)
    const length = Number(this.#res.getHeader('content-length') ?? NaN)
    // Clients follow a redirect as soon as they have its headers.
    if (isRedirect(head.status) || !this.#hasBody(head.status)) this.#missing = 0
    else if (!Number.isNaN(length)) this.#missing = length
    this.#pretend('headersSent')
    return (this.#head = head)
  }

  #hasBody(status: number): boolean {
    return this.#req.method !== 'HEAD' && status >= 200 && status !== 204 && status !== 205 && status !== 304
  }

  /** Whether `size` more bytes may go out now. If so, all that was held is on its way. */
  #admits(size: number): boolean {
    if (this.#state !== 'gathering' && this.#state !== 'passing') return false
    if (size >= this.#missing) {
      // What was gathered stays held too, so the whole response can still be replaced.
      this.#state = 'holding'
      return false
    }
    this.#missing -= size
    if (this.#state === 'passing') return true
    if (this.#gathered === undefined) nextTurn(() => this.#startPassing())
    const isFull = (this.#gathered ??= 0) >= MOST_GATHERED[this.isPiped ? 'piped' : 'written']
    this.#gathered += size
    if (isFull) this.#startPassing()
    return isFull
  }

  #startPassing(): void {
    if (this.#state !== 'gathering') return
    this.#state = 'passing'
    try {
      this.#release()
    } catch (error) {
      // The writer has been told that all is well, so nobody is left to throw at.
      this.#res.destroy(error as Error)
    }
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
function parse(args: unknown[]): {
  chunk: unknown
  encoding?: BufferEncoding
  callback?: (error?: Error) => void
} {
  const [chunk, encoding] = args
  return {
    chunk: typeof chunk === 'function' ? undefined : chunk,
    encoding: typeof encoding === 'string' ? (encoding as BufferEncoding) : undefined,
    callback: args.find((arg): arg is () => void => typeof arg === 'function'),
  }
}
