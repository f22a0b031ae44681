import type { Readable, Writable } from 'node:stream'
import { capture } from '../session/als-context.js'
import type { Runtime } from '../session/runtime.js'

/** Has the stream's listeners run in the scope that is current now, whoever makes it emit. */
export function keepInScope(runtime: Runtime, stream: Readable | Writable): void {
  const inScope = capture()
  const emit = stream.emit.bind(stream) as (...args: unknown[]) => boolean
  stream.emit = (...args: unknown[]): boolean => inScope(() => emit(...args))
  // A lost connection or a deadline must not become an uncaught exception.
  stream.on('error', (error: Error) => stream.listenerCount('error') === 1 && runtime.report(error))
}
