// Taken now, so that waiting still works in a test that mocks timers.
const { setTimeout } = globalThis
const now = performance.now.bind(performance)

/** Polls until `condition` gives something truthy, and returns that. Its errors are not caught. */
export async function until<T>(
  condition: () => T | PromiseLike<T>,
  { timeoutMillis = 20_000, message = String(condition) } = {},
): Promise<NonNullable<T>> {
  const timeout = new Error(`Still not true after ${timeoutMillis} ms: ${message}`)
  const deadline = now() + timeoutMillis
  for (let pause = 1; ; pause = Math.min(pause * 2, 25)) {
    const late = now() > deadline
    const value = await condition()
    if (value) return value
    if (late) throw timeout
    await new Promise((resolve) => setTimeout(resolve, pause))
  }
}

export interface Deferred<T = void> {
  promise: Promise<T>
  resolve(value: T | PromiseLike<T>): void
  reject(reason?: unknown): void
}

/** A promise that the test settles by hand. */
export function deferred<T = void>(): Deferred<T> {
  const parts = {} as Deferred<T>
  parts.promise = new Promise((resolve, reject) => Object.assign(parts, { resolve, reject }))
  return parts
}
