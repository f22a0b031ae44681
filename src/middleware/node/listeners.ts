import type { EventEmitter } from 'node:events'
import { capture } from '../../session/als-context.js'

type Listener = (...args: unknown[]) => unknown
type Event = string | symbol

const standIns = new WeakSet<Listener>()

/**
 * Makes each listener added to this one emitter from now on run in the scope that added it. Left alone it
 * would run in the socket's context, which is older than the request and outside its transaction.
 */
export function scopeListeners(emitter: EventEmitter): void {
  for (const name of ['on', 'addListener', 'prependListener'] as const) {
    const add = emitter[name].bind(emitter)
    emitter[name] = (event: Event, listener: Listener): EventEmitter =>
      add(event, standIns.has(listener) ? listener : standIn(emitter, listener))
  }
  // Node's own `once` would put a second wrapper in between, and `removeListener` sees through only one.
  emitter.once = (event: Event, listener: Listener): EventEmitter =>
    emitter.on(event, standIn(emitter, listener, event))
  emitter.prependOnceListener = (event: Event, listener: Listener): EventEmitter =>
    emitter.prependListener(event, standIn(emitter, listener, event))
}

/** What is registered in place of `listener`. Given `onceFor`, it leaves that event when first called. */
function standIn(emitter: EventEmitter, listener: Listener, onceFor?: Event): Listener {
  // What is not a function goes through as it is, for Node to refuse.
  if (typeof listener !== 'function') return listener
  let spent = false
  const inScope = capture()
  const scoped: Listener = (...args) => {
    if (spent) return undefined
    if (onceFor !== undefined) {
      spent = true
      emitter.removeListener(onceFor, scoped)
    }
    return inScope(() => listener.apply(emitter, args))
  }
  standIns.add(scoped)
  // `removeListener` and `listeners` find the original through this property.
  return Object.assign(scoped, { listener })
}
