import type { EventEmitter } from 'node:events'

/** What we use of a Node domain. Loading `node:domain` changes every EventEmitter, so that is the user's to do. */
export interface Domain extends EventEmitter {
  run<T>(fn: () => T): T
}

export function checkDomain(where: string, domain: unknown): asserts domain is Domain {
  const { run, on } = (domain ?? {}) as Partial<Domain>
  if (typeof run === 'function' && typeof on === 'function') return
  throw new TypeError(`${where}: expected a domain, from domain.create()`)
}

export function activeDomain(): Domain | undefined {
  return (process as { domain?: Domain | null }).domain ?? undefined
}

/**
 * A domain for a transaction or an atomic, whose uncaught errors go to `parent`. The async context would not
 * do: Bluebird, `domain.bind` and emitters carry a domain across callbacks, and nothing else.
 */
export function subdomainOf(parent: Domain): Domain {
  const child = new (parent.constructor as new () => Domain)()
  // With a listener, Node would count the error as handled.
  if (parent.listenerCount('error') > 0) child.on('error', (error) => parent.emit('error', error))
  return child
}
