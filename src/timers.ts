// Every timer and clock of the library is here, so that one file decides what a test's fake timers reach.

/** A pending call. */
export interface Timer {
  /** Does nothing once the call has been made. */
  clear(): void
  /** Lets the process exit while the call is pending. */
  unref(): Timer
}

function wrap(timeout: NodeJS.Timeout): Timer {
  const timer: Timer = { clear: () => clearTimeout(timeout), unref: () => (timeout.unref(), timer) }
  return timer
}

/** Milliseconds on a clock that only goes forward. */
export function now(): number {
  return performance.now()
}

/** Milliseconds on the wall clock, which also runs while a serverless function is frozen. */
export function wallClock(): number {
  return Date.now()
}

/** Calls `fn` once the running code and the ticks before it are done. */
export function nextTick<Args extends unknown[]>(fn: (...args: Args) => void, ...args: Args): void {
  process.nextTick(fn, ...args)
}

/** Calls `fn` once the event loop has looked at its sockets. */
export function nextTurn(fn: () => void): void {
  setImmediate(fn)
}

/** A timer for the library's own needs. */
export function startTimer(fn: () => void, millis: number): Timer {
  return wrap(setTimeout(fn, millis))
}

/** A timer for a time limit that the caller gave. */
export function startDeadline(fn: () => void, millis: number): Timer {
  return wrap(setTimeout(fn, millis))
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
