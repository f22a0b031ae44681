import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks'

/** The current value of each Context that has one. */
interface Frame {
  readonly context: Context<unknown>
  readonly value: unknown
  readonly next: Frame | undefined
}

/** One for all Contexts: on Node 20 each further storage slows every promise, and is never freed. */
const storage = new AsyncLocalStorage<Frame>()
const root = new AsyncResource('pg-ambient')

function without(frame: Frame | undefined, context: Context<unknown>): Frame | undefined {
  if (!frame || frame.context === context) return frame?.next
  const next = without(frame.next, context)
  return next === frame.next ? frame : { ...frame, next }
}

/** A value that follows async calls. Two Contexts never see each other's. */
export class Context<T> {
  get current(): T | undefined {
    let frame = storage.getStore()
    while (frame && frame.context !== this) frame = frame.next
    return frame?.value as T | undefined
  }

  run<R>(value: T, fn: () => R): R {
    return storage.run({ context: this, value, next: without(storage.getStore(), this) }, fn)
  }

  /**
   * Runs `fn` and tells how it came out, never synchronously. A lazy thenable that it returns is started
   * here too, in the same context.
   */
  settle(
    value: T,
    fn: () => unknown,
    fulfilled: (result: never) => void,
    rejected: (error: unknown) => void,
  ): void {
    this.run(value, () => {
      let promise: Promise<unknown>
      try {
        const result = fn() as Partial<PromiseLike<unknown>> | null | undefined
        if (result?.constructor === Promise) promise = result as Promise<unknown>
        else if (typeof result?.then !== 'function') promise = Promise.resolve(result)
        else promise = new Promise((resolve, reject) => void result.then!(resolve, reject))
      } catch (error) {
        return queueMicrotask(() => rejected(error))
      }
      promise.then(fulfilled as (result: unknown) => void, rejected)
    })
  }
}

export type Captured = <R>(fn: () => R) => R

/** Captures the whole async context, other libraries' included, to run functions in later. */
export function capture(): Captured {
  const resource = new AsyncResource('pg-ambient')
  return (fn) => resource.runInAsyncScope(fn)
}

/** Runs `fn` in no request's context. A socket or timer keeps the context that it was made in alive. */
export function outside<R>(fn: () => R): R {
  return root.runInAsyncScope(fn)
}
