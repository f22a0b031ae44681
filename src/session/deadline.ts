import { DeadlineExceeded } from '../errors.js'
import { startDeadline } from '../timers.js'

export interface Limits {
  readonly signal?: AbortSignal | undefined
  readonly timeoutMillis?: number | undefined
}

/** One listener per signal: thousands of sessions may share one, and Node warns at eleven. */
const subscribers = new WeakMap<AbortSignal, Set<(reason: unknown) => void>>()

function subscribersOf(signal: AbortSignal): Set<(reason: unknown) => void> {
  const known = subscribers.get(signal)
  if (known) return known
  const created = new Set<(reason: unknown) => void>()
  subscribers.set(signal, created)
  signal.addEventListener('abort', () => created.forEach((abort) => abort(signal.reason)), { once: true })
  return created
}

/** Calls `abort` when the signal fires or the time is up. Returns the function that stops watching. */
export function watchLimits(what: string, limits: Limits, abort: (reason: unknown) => void): () => void {
  const { signal, timeoutMillis } = limits
  const expire = (): void => {
    const advice = 'Give it less to do, or raise its timeoutMillis.'
    abort(new DeadlineExceeded(`The ${what} did not finish within ${timeoutMillis} ms. ${advice}`))
  }
  const timer = timeoutMillis === undefined ? undefined : startDeadline(expire, timeoutMillis)
  if (signal) subscribersOf(signal).add(abort)
  return () => {
    timer?.clear()
    if (signal) subscribersOf(signal).delete(abort)
  }
}

export function hasLimits({ signal, timeoutMillis }: Limits): boolean {
  return signal !== undefined || timeoutMillis !== undefined
}
