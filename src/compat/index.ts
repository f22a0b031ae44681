import { disguise } from '../atomic/run.js'
import { warn } from '../diagnostics.js'
import { NoSessionAvailable } from '../errors.js'
import { checkFunction } from '../options.js'
import type { Client } from '../wire/driver.js'
import type { CustomConnection } from '../pool/source.js'
import { Runtime } from '../session/runtime.js'
import { checkDomain } from './domain.js'
import { callbacksOf, type InstallOptions, type Operation } from './options.js'
import { currentSession, DomainSession, type CompatSession } from './session.js'

type Wrapped<This, Args extends unknown[], Result> = (this: This, ...args: Args) => Promise<Awaited<Result>>
type Connect = () => CustomConnection | PromiseLike<CustomConnection>

/** Attaches a new session to a Node domain. `connect` gives `{ connection, release }` or a promise of it. */
export function install(domain: object, connect: Connect, options?: InstallOptions | null): void {
  checkDomain('install', domain)
  checkFunction('install', connect)
  const on = callbacksOf(options ?? {}, warn)
  const runtime = new Runtime(async () => distinct(await connect()), {
    maxConcurrency: options?.maxConcurrency ?? 0,
  })
  const session = runtime.open({})
  // Nothing tells when a domain is done with, and work that outlives a session still runs.
  session.endWithItsWork()
  new DomainSession(session, domain, { on, waiting: 0 }).assign(domain)
}

/** The core takes one object for one connection, and a test double is often handed to several at once. */
function distinct(given: CustomConnection): CustomConnection {
  const client = given?.connection as Client | undefined
  if (typeof client?.query !== 'function' || client.on || typeof given.release !== 'function') return given
  return { connection: { query: client.query.bind(client) }, release: (error) => given.release(error) }
}

/** Borrows a connection from the current session, or takes a turn on its transaction's. */
export async function getConnection(): ReturnType<CompatSession['getConnection']> {
  return currentSession().getConnection()
}

function wrap(kind: 'transaction' | 'atomic', fn: Operation): Operation {
  checkFunction(kind, fn)
  return disguise(async function (this: unknown, ...args: unknown[]) {
    return currentSession()[kind](fn, args, this)
  }, fn)
}

/** Wraps `fn` so that each call runs in a transaction. Inside one, the wrapper just calls `fn`. */
export function transaction<This, Args extends unknown[], Result>(
  fn: (this: This, ...args: Args) => Result,
): Wrapped<This, Args, Result> {
  return wrap('transaction', fn) as Wrapped<This, Args, Result>
}

/** Wraps `fn` so that each call runs in a savepoint, and in a new transaction if there is none. */
export function atomic<This, Args extends unknown[], Result>(
  fn: (this: This, ...args: Args) => Result,
): Wrapped<This, Args, Result> {
  return wrap('atomic', fn) as Wrapped<This, Args, Result>
}

/** All of pg-db-session's API. Only this object has `session`, since an ES export cannot be a getter. */
const api = {
  install,
  getConnection,
  transaction,
  atomic,
  NoSessionAvailable,
  /** The current session. Throws `NoSessionAvailable` outside any. */
  get session(): CompatSession {
    return currentSession()
  },
}

export { NoSessionAvailable, api as default }

/**
 * What Node hands to `require()`. Kept out of the declarations, since TypeScript before 5.6 cannot parse it.
 * @internal
 */
export { api as 'module.exports' }
