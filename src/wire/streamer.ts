import { nextTick } from '../timers.js'
import { hasReadTimeout, type Client, type Protocol } from './pg-private.js'

type Method = (...args: unknown[]) => unknown

/** A `pg` Submittable: pg-cursor, pg-query-stream, pg-copy-streams, `pg.Query` and their like. */
export interface Submittable {
  text?: string
  name?: string
  cursor?: Submittable
  callback?: Method
  submit: Method
  handleError: Method
  handleReadyForQuery?: Method
  emit?: Method
  close?: Method
  destroy?: Method
}

export function isSubmittable(query: unknown): query is Submittable {
  return typeof (query as Partial<Submittable> | null | undefined)?.submit === 'function'
}

export function textOf(submittable: Submittable): string {
  return submittable.text ?? submittable.cursor?.text ?? ''
}

/** Runs a function in the async context of whoever made the Submittable. */
export type InScope = <T>(fn: () => T) => T

/**
 * Follows one Submittable, by wrapping the methods of that instance. Its events run in its own scope,
 * and it hears of its success only once its sender has settled, which may be after a COMMIT.
 */
export class Streamer {
  readonly submittable: Submittable
  readonly #inScope: InScope
  readonly #handleError: Method
  readonly #handleReady: Method | undefined
  /** A cursor waits in `close()` for a message that a lost connection never sends. */
  readonly #closers: (() => void)[] = []
  #state: 'waiting' | 'running' | 'finishing' | 'told of an error' | 'over' = 'waiting'
  #interruption: { reason: unknown } | undefined
  #protocol: Protocol | undefined
  #finished: ((error?: unknown) => void) | undefined
  #stopReadTimer: (() => void) | undefined
  /** Set once the server has committed the statement. An error that follows is not the Submittable's. */
  committed = false
  /** Called each time the server has delivered a page of rows. */
  onProgress: (() => void) | undefined

  constructor(submittable: Submittable, inScope: InScope) {
    this.submittable = submittable
    this.#inScope = inScope
    this.#handleError = submittable.handleError.bind(submittable)
    this.#handleReady = submittable.handleReadyForQuery?.bind(submittable)

    this.#wrap('submit', (submit, [protocol]) => {
      this.#protocol = protocol as Protocol
      return submit(protocol)
    })
    submittable.handleError = (error): void => {
      if (!this.committed) this.#tell(error)
      this.#finished?.(error)
    }
    submittable.handleReadyForQuery = (): void => this.#finished?.()
    this.#wrap('emit', (emit, args) => emit(...args))
    for (const name of ['handlePortalSuspended', 'handleCommandComplete', 'handleEmptyQuery']) {
      this.#wrap(name, (handle, args) => {
        this.onProgress?.()
        if (!this.#active) return
        if (name !== 'handlePortalSuspended') this.#state = 'finishing'
        handle(...args)
      })
    }
    for (const name of ['_write', '_writev']) {
      this.#wrap(name, (write, args) => {
        const done = args.pop() as Method
        return write(...args, (error: unknown) => inScope(() => done(error)))
      })
    }
    this.#wrapClose(submittable.cursor ?? submittable)
  }

  get #active(): boolean {
    return this.#state === 'running' || this.#state === 'finishing'
  }

  /** Hands the Submittable to `pg`. `finished` is called when `pg` is done with it. */
  submit(client: Client, finished: (error?: unknown) => void): void {
    const { submittable } = this
    this.#finished = finished
    if (this.#state === 'waiting') this.#state = 'running'
    if (!hasReadTimeout(client, submittable)) return void client.query(submittable)

    // `pg` stops its `query_timeout` timer only when the callback is called, which many streams never do.
    let callback = submittable.callback
    submittable.callback = (...args): unknown => callback?.(...args)
    client.query(submittable)
    const stopTimer = submittable.callback
    this.#stopReadTimer = (): void => {
      callback = undefined
      stopTimer()
    }
  }

  /** Makes a Submittable that waits for its consumer give the connection up. */
  interrupt(reason: unknown): void {
    if (this.#state !== 'running') return
    const { submittable } = this
    this.#interruption ??= { reason }
    if (submittable.destroy) this.#inScope(() => submittable.destroy!(reason))
    else if (submittable.close) this.#tell(reason)
  }

  /** Fails a cursor that was left open. The server sees it closed, so its transaction is unharmed. */
  closeCursor(reason: unknown): void {
    if (!(this.submittable.cursor ?? this.submittable).close) return
    if (this.#state === 'running') this.#tell(reason)
    else if (this.#state === 'waiting') this.#onceSubmitted(() => this.#tell(reason))
  }

  succeed(): void {
    if (this.#active) this.#inScope(() => this.#handleReady?.(this.#protocol))
    this.#end()
  }

  fail(error: unknown): void {
    this.#tell(error)
    this.#end()
  }

  /** At most once: a cursor answers each error with a Sync, and a second would confuse the next sender. */
  #tell(error: unknown): void {
    if (this.#state !== 'waiting' && !this.#active) return
    this.#state = 'told of an error'
    this.#inScope(() => this.#handleError(this.#interruption?.reason ?? error, this.#protocol))
  }

  #end(): void {
    this.#state = 'over'
    this.#stopReadTimer?.()
    for (const closer of this.#closers.splice(0)) closer()
  }

  #wrap(name: string, around: (original: Method, args: unknown[]) => unknown): void {
    const target = this.submittable as unknown as Record<string, Method | undefined>
    const original = target[name]?.bind(target)
    if (original) target[name] = (...args): unknown => this.#inScope(() => around(original, args))
  }

  #wrapClose(cursor: Submittable): void {
    const close = cursor.close?.bind(cursor)
    if (!close) return
    cursor.close = (callback): unknown => {
      const closed = new Promise<void>((resolve) => {
        if (this.#state === 'over') return resolve()
        this.#closers.push(resolve)
        const finish = (): void => {
          if (this.#state !== 'running') return
          this.#state = 'finishing'
          close(() => {})
        }
        if (this.#state === 'waiting') this.#onceSubmitted(finish)
        else finish()
      })
      if (typeof callback !== 'function') return closed
      void closed.then(() => nextTick(callback as () => void))
      return undefined
    }
  }

  /** A cursor that is closed before its turn would otherwise open and then wait for ever. */
  #onceSubmitted(close: () => void): void {
    this.#wrap('submit', (submit, args) => submit(...args) ?? close())
  }
}
