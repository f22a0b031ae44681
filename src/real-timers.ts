// Finds the real timers and clocks, even if a test has faked them before the library is loaded.
import { Socket } from 'node:net'
import { performance } from 'node:perf_hooks'
import timers from 'node:timers'
import { MessageChannel } from 'node:worker_threads'

/** A pending call. */
export interface Timer {
  /** Does nothing once the call has been made. */
  clear(): void
  /** Lets the process exit while the call is pending. */
  unref(): Timer
}

/** What gives a fake away. Jest, Vitest and sinon share one implementation of fake timers, which has `clock`. */
interface Marks {
  readonly name: string
  readonly clock?: Record<string, unknown>
  readonly mock?: unknown
  readonly isSinonProxy?: boolean
}

/** The real function: `owner[name]`, or the one that it stands in for. Nothing if a fake hides it. */
function original<Owner, Name extends keyof Owner & string>(
  owner: Owner,
  name: Name,
): Owner[Name] | undefined {
  const found = owner[name] as Marks | undefined
  const fn = (found?.clock?.[`_${name}`] ?? found) as Marks | undefined
  // The fakes of `node:test` are its private methods, bound.
  const fake = !fn || fn.clock || fn.mock || fn.isSinonProxy || fn.name.startsWith('bound #')
  return fake ? undefined : (fn as Owner[Name])
}

let setRealTimeout = original(timers, 'setTimeout')
let clearRealTimeout = original(timers, 'clearTimeout')
let setRealImmediate = original(timers, 'setImmediate')

class NodeTimer implements Timer {
  readonly #timeout: NodeJS.Timeout

  constructor(timeout: NodeJS.Timeout) {
    this.#timeout = timeout
  }

  clear(): void {
    clearRealTimeout!(this.#timeout)
  }

  unref(): Timer {
    this.#timeout.unref()
    return this
  }
}

/** A socket's timeout is never faked. It does not keep the process alive, so an open port does that. */
function startSocketTimer(fn: () => void, millis: number): Timer {
  const port = new MessageChannel().port1.on('message', () => {})
  const socket = new Socket().setTimeout(Math.max(millis, 1), () => {
    timer.clear()
    fn()
  })
  const timer: Timer = {
    clear(): void {
      socket.destroy()
      port.close()
    },
    unref(): Timer {
      port.unref()
      return timer
    },
  }
  return timer
}

/** Messages are never faked. Each call has its own channel, as a port reads all of its messages in one turn. */
function postToSelf(fn: () => void): void {
  const { port1, port2 } = new MessageChannel()
  port1.once('message', () => {
    port1.close()
    fn()
  })
  port2.postMessage(undefined)
}

/** Fakes shadow `now` on the object, and leave the prototype's alone. */
function realPerformanceNow(): () => number {
  const prototype = Object.getPrototypeOf(performance) as Partial<typeof performance>
  return ('now' in prototype ? (prototype as typeof performance) : performance).now.bind(performance)
}

/**
 * What `timers.ts` stands on. Where a fake hides Node's function, a slower stand-in serves until the fake is
 * gone. This is one object so that the library's own tests can replace its members.
 */
export const real = {
  setTimeout: setRealTimeout,
  now: realPerformanceNow(),
  // Other runtimes than Node need not have it.
  idleMillis: (): number => (performance as Partial<typeof performance>).nodeTiming?.idleTime ?? NaN,
  nextTick:
    original(process, 'nextTick') ??
    (((fn, ...args: unknown[]) => process.nextTick(fn, ...args)) as typeof process.nextTick),

  nextMicrotask(fn: () => void): void {
    void Promise.resolve().then(fn)
  },

  nextTurn(fn: () => void): void {
    setRealImmediate ??= original(timers, 'setImmediate')
    if (setRealImmediate) setRealImmediate(fn)
    else postToSelf(fn)
  },

  startTimer(fn: () => void, millis: number): Timer {
    setRealTimeout ??= real.setTimeout = original(timers, 'setTimeout')
    clearRealTimeout ??= original(timers, 'clearTimeout')
    if (setRealTimeout && clearRealTimeout) return new NodeTimer(setRealTimeout(fn, millis))
    return startSocketTimer(fn, millis)
  },
}
