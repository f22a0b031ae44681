// pg-db-session's API as its users know it: every promise is Bluebird's.
import Bluebird from 'bluebird'
import type pg from 'pg'
import { disguise } from '../atomic/run.js'
import { NoSessionAvailable } from '../errors.js'
import native from './index.js'
import { attach, type Connect } from './install.js'
import type { InstallOptions, Operation } from './options.js'
import type { CompatSession } from './public-session.js'

type Wrapped<This, Args extends unknown[], Result> = (this: This, ...args: Args) => Bluebird<Awaited<Result>>
type Run = <Args extends unknown[], Result>(
  fn: (...args: Args) => Result,
  args?: Args,
) => Bluebird<Awaited<Result>>

/** A session of pg-db-session, whose promises are Bluebird's. */
interface BluebirdSession {
  /** Borrows a connection, or takes a turn on the transaction's. */
  getConnection(): Bluebird<{ connection: pg.PoolClient; release: (error?: unknown) => void }>
  /** Calls `fn(...args)` in a transaction. Inside one, it just calls it. */
  transaction: Run
  /** Calls `fn(...args)` in a savepoint, and in a new transaction if there is none. */
  atomic: Run
  /** Makes this the session of `domain` too. */
  assign(domain: object): void
}

interface BluebirdOptions extends Omit<InstallOptions, 'onSubsessionStart' | 'onSubsessionFinish'> {
  onSubsessionStart?(parent: BluebirdSession, child: BluebirdSession): void
  onSubsessionFinish?(parent: BluebirdSession, child: BluebirdSession): void
}

/** Callbacks may use a session as a key, so each has one Bluebird form for life. */
const bluebirdSessions = new WeakMap<CompatSession, BluebirdSession>()

function withBluebird(session: CompatSession): BluebirdSession {
  const wrapped = bluebirdSessions.get(session) ?? {
    getConnection: () => lend(session.getConnection()),
    transaction: (fn, args) => Bluebird.resolve(session.transaction(fn, args)),
    atomic: (fn, args) => Bluebird.resolve(session.atomic(fn, args)),
    assign: (domain) => session.assign(domain),
  }
  bluebirdSessions.set(session, wrapped)
  return wrapped
}

/** The connection is a stand-in that serves this loan alone, so its `query` can be replaced. */
function lend(
  borrowing: ReturnType<CompatSession['getConnection']>,
): ReturnType<BluebirdSession['getConnection']> {
  return Bluebird.resolve(borrowing).tap(({ connection }) => {
    const query = connection.query.bind(connection) as Operation
    connection.query = ((...args: unknown[]) => {
      const result = query(...args)
      return result instanceof Promise ? Bluebird.resolve(result) : result
    }) as never
  })
}

/** Attaches a new session to a Node domain. `connect` gives `{ connection, release }` or a promise of it. */
export function install(domain: object, connect: Connect, options?: BluebirdOptions | null): void {
  attach(domain, connect, options, withBluebird)
}

/** Borrows a connection from the current session, or takes a turn on its transaction's. */
export function getConnection(): ReturnType<BluebirdSession['getConnection']> {
  return lend(native.getConnection())
}

function returningBluebird(wrapped: Operation): Operation {
  return disguise(function (this: unknown, ...args: unknown[]) {
    return Bluebird.resolve(wrapped.apply(this, args))
  }, wrapped)
}

/** Wraps `fn` so that each call runs in a transaction. Inside one, the wrapper just calls `fn`. */
export function transaction<This, Args extends unknown[], Result>(
  fn: (this: This, ...args: Args) => Result,
): Wrapped<This, Args, Result> {
  return returningBluebird(native.transaction(fn as Operation)) as Wrapped<This, Args, Result>
}

/** Wraps `fn` so that each call runs in a savepoint, and in a new transaction if there is none. */
export function atomic<This, Args extends unknown[], Result>(
  fn: (this: This, ...args: Args) => Result,
): Wrapped<This, Args, Result> {
  return returningBluebird(native.atomic(fn as Operation)) as Wrapped<This, Args, Result>
}

/** All of pg-db-session's API. Only this object has `session`, since an ES export cannot be a getter. */
const api = {
  install,
  getConnection,
  transaction,
  atomic,
  NoSessionAvailable,
  /** The current session. Throws `NoSessionAvailable` outside any. */
  get session(): BluebirdSession {
    return withBluebird(native.session)
  },
}

export { NoSessionAvailable, api as default }
