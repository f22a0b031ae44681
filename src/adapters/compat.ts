import { disguise } from '../atomic/run.js'
import { warn } from '../diagnostics.js'
import { NoSessionAvailable } from '../errors.js'
import { checkFunction } from '../options.js'
import type { CustomConnection } from '../pool/source.js'
import { Runtime } from '../session/runtime.js'
import { callbacksOf, type InstallOptions, type Operation } from './compat-options.js'
import { currentSession, DomainSession, type CompatSession } from './compat-session.js'

type Wrapped<This, Args extends unknown[], Result> = (this: This, ...args: Args) => Promise<Awaited<Result>>

/** Attaches a new session to a Node domain. `connect` gives `{ connection, release }` or a promise of it. */
export function install(
  domain: object,
  connect: () => CustomConnection | PromiseLike<CustomConnection>,
  options?: InstallOptions | null,
): void {
  checkFunction('install', connect)
  const on = callbacksOf(options ?? {}, warn)
  const runtime = new Runtime(connect, { maxConcurrency: options?.maxConcurrency ?? 0 })
  new DomainSession(runtime.open({}), { on, waiting: 0 }).assign(domain)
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

// The last name is what Node hands to `require()`.
export { NoSessionAvailable, api as default, api as 'module.exports' }
