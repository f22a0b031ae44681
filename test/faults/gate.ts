import { deferred } from '../support/wait.js'

/** Lets `size` callers in at once. Each is given the function that lets the next one in. */
export function gate(size: number): () => Promise<() => void> {
  const free = Array.from({ length: size }, () => true)
  const waiting: (() => void)[] = []
  return async () => {
    if (!free.pop()) await new Promise<void>((resolve) => waiting.push(resolve))
    const left = deferred()
    void left.promise.then(() => (waiting.length > 0 ? waiting.shift()!() : free.push(true)))
    return left.resolve
  }
}
