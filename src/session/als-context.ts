import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks'
import { nextMicrotask } from '../timers.js'

/** The current value of each Context that has one. */
interface Frame {
  readonly context: Context<unknown>
  readonly value: unknown
  readonly next: Frame | undefined
}

/** One for all Contexts: on Node 20 each further storage slows every promise, and is never freed. */
const storage = new AsyncLocalStorage<Frame>()
const root = emptyResource()
/** A promise that is resolved with this stays pending. */
const NEVER = { then(): void {} }

/**
 * The library may be loaded during a request, and a new resource takes on every AsyncLocalStorage's store.
 * Node offers no way to leave them all. It keeps them under symbols, beside the resource's numeric ids.
 */
function emptyResource(): AsyncResource {
  const resource = new AsyncResource('pg-ambient', { triggerAsyncId: 0, requireManualDestroy: true })
  for (const key of Object.getOwnPropertySymbols(resource)) {
    const isId = /async_id/.test(key.description ?? '')
    if (!isId) Reflect.deleteProperty(resource, key)
  }
  return resource
}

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
   *
   * `resolveCaller` is the `resolve` of the promise that the caller of all this awaits. It is chained to a promise
   * that never settles, so it never runs. V8 follows that chain, so the stack of an error in `fn` reaches the caller.
   */
  settle(
    value: T,
    fn: () => unknown,
    fulfilled: (result: never) => void,
    rejected: (error: unknown) => void,
    resolveCaller?: (value: never) => void,
  ): void {
    this.run(value, () => {
      let promise: Promise<unknown>
      try {
        const result = fn() as Partial<PromiseLike<unknown>> | null | undefined
        if (result?.constructor === Promise) promise = result as Promise<unknown>
        else if (typeof result?.then !== 'function') promise = Promise.resolve(result)
        else promise = new Promise((resolve, reject) => void result.then!(resolve, reject))
      } catch (error) {
        return nextMicrotask(() => rejected(error))
      }
      if (!resolveCaller) return void promise.then(fulfilled as (result: unknown) => void, rejected)
      const pending = promise.then(
        (result) => (fulfilled(result as never), NEVER),
        (error) => (rejected(error), NEVER),
      )
      void pending.then(resolveCaller as (value: unknown) => void)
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
  // The second resource takes whatever `fn` leaves behind with `enterWith`, which must not stay on the root.
  return root.runInAsyncScope(() => new AsyncResource('pg-ambient').runInAsyncScope(fn))
}

/** A cheaper `outside`, for a function that runs none of the application's code. */
export function outsideForOwnCode<R>(fn: () => R): R {
  return root.runInAsyncScope(fn)
}

/** Captures the value of every Context, and leaves other libraries' async context as the caller has it. */
export function captureContexts(): Captured {
  const frame = storage.getStore()
  return (fn) => storage.run(frame as Frame, fn)
}

/** Runs `fn` with no value in any Context. Other libraries' async context stays. */
export function withoutContexts<R>(fn: () => R): R {
  return storage.run(undefined as unknown as Frame, fn)
}
