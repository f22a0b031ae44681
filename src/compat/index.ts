import { disguise } from '../atomic/run.js'
import { NoSessionAvailable } from '../errors.js'
import { checkEagerFunction } from '../options.js'
import { attach, type Connect } from './install.js'
import type { InstallOptions, Operation } from './options.js'
import type { CompatSession } from './public-session.js'
import { currentSession } from './session.js'

type Wrapped<This, Args extends unknown[], Result> = (this: This, ...args: Args) => Promise<Awaited<Result>>

/** Attaches a new session to a Node domain. `connect` gives `{ connection, release }` or a promise of it. */
export function install(domain: object, connect: Connect, options?: InstallOptions | null): void {
  attach(domain, connect, options, (session) => session)
}

/** Borrows a connection from the current session, or takes a turn on its transaction's. */
export async function getConnection(): ReturnType<CompatSession['getConnection']> {
  return currentSession().getConnection()
}

function wrap(kind: 'transaction' | 'atomic', fn: Operation): Operation {
  checkEagerFunction(kind, fn)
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
