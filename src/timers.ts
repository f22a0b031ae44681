// Every timer of the library is here, so that one file decides what a test's fake timers reach.
// They reach `startDeadline` and nothing else: the library waits for a real server, in real time.
// eslint-disable-next-line @typescript-eslint/no-restricted-imports -- A fake timer keeps no async context.
import { AsyncResource } from 'node:async_hooks'
import { real, type Timer } from './real-timers.js'

export type { Timer }

/** Milliseconds on a clock that only goes forward. */
export function now(): number {
  return real.now()
}

/** For how long the event loop has had nothing to do, in all. `NaN` if the runtime does not tell. */
export function idleMillis(): number {
  return real.idleMillis()
}

/** Calls `fn` once the running code and the ticks before it are done. */
export function nextTick<Args extends unknown[]>(fn: (...args: Args) => void, ...args: Args): void {
  real.nextTick(fn, ...args)
}

/** Whether other code, such as `pg.Pool`, may be waiting for a tick that never comes. */
export function ticksAreFaked(): boolean {
  return process.nextTick !== real.nextTick
}

/** Calls `fn` in turn with the callbacks of promises. */
export function nextMicrotask(fn: () => void): void {
  real.nextMicrotask(fn)
}

/** Calls `fn` once the event loop has looked at its sockets. */
export function nextTurn(fn: () => void): void {
  real.nextTurn(fn)
}

/** A timer for the library's own needs. */
export function startTimer(fn: () => void, millis: number): Timer {
  return real.startTimer(fn, millis)
}

/** A timer for a time limit that the caller gave. It fires by the real clock or a fake one, whichever is first. */
export function startDeadline(fn: () => void, millis: number): Timer {
  return setTimeout === real.setTimeout ? real.startTimer(fn, millis) : startOnBothClocks(fn, millis)
}

function startOnBothClocks(fn: () => void, millis: number): Timer {
  const setFake = setTimeout
  const clearFake = clearTimeout
  let pending = true
  let fakePending = true
  const clear = (): void => {
    pending = false
    timer.clear()
    // Asked to clear a timer that has fired, or one of a clock that is gone, `node:test` clears another.
    if (fakePending && setTimeout === setFake) clearFake(fake)
    fakePending = false
  }
  const fire = AsyncResource.bind((): void => {
    if (!pending) return
    clear()
    fn()
  })
  const timer = real.startTimer(fire, millis)
  const fake = setFake(() => {
    fakePending = false
    fire()
  }, millis)
  // The global may be a spy on the real function, and only `timer` is to keep the process alive.
  ;(fake as Partial<NodeJS.Timeout> | undefined)?.unref?.()
  const deadline: Timer = {
    clear,
    unref(): Timer {
      timer.unref()
      return deadline
    },
  }
  return deadline
}

/**
 * A timer that gives up on an answer. After a stall of the event loop, timers run before the sockets are
 * read, and the answer may be waiting there. So a watchdog that fires late gives the server more time.
 */
export function startWatchdog(fn: () => void, millis: number): Timer {
  const GRACE_MILLIS = 250
  let cleared = false
  let unreferenced = false
  let timer: Timer
  const wait = (delay: number, mayExtend: boolean): void => {
    const due = now() + delay
    timer = startTimer(() => {
      if (mayExtend && now() - due > GRACE_MILLIS) wait(Math.min(millis, 4 * GRACE_MILLIS), false)
      else nextTurn(() => cleared || fn())
    }, delay)
    if (unreferenced) timer.unref()
  }
  wait(millis, true)
  const watchdog: Timer = {
    clear(): void {
      cleared = true
      timer.clear()
    },
    unref(): Timer {
      unreferenced = true
      timer.unref()
      return watchdog
    },
  }
  return watchdog
}
