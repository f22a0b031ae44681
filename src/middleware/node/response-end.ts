import type { ServerResponse } from 'node:http'

export type Send = (...args: unknown[]) => unknown

/**
 * Sees each function that is assigned to `res.end` from now on, as session stores and compression do, and
 * installs what `wrap` makes of it. `current` is installed as it is.
 */
export function interceptEnd(res: ServerResponse, current: Send, wrap: (end: Send) => Send): void {
  Object.defineProperty(res, 'end', {
    configurable: true,
    enumerable: true,
    get: () => current,
    set: (end: Send) => void (current = wrap(end)),
  })
}
