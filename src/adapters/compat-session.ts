import type pg from 'pg'
import { Block } from '../atomic/block.js'
import { borrow } from '../atomic/borrow.js'
import { connected } from '../atomic/manual.js'
import { runIn } from '../atomic/run.js'
import { NoSessionAvailable, TransactionClosed } from '../errors.js'
import { checkFunction } from '../options.js'
import { Context } from '../session/als-context.js'
import type { Scope } from '../session/scope.js'
import { outcomeOf, type Callbacks, type Operation } from './compat-options.js'

/** A session of pg-db-session: a domain's, a transaction's or an atomic's. */
export interface CompatSession {
  /** Borrows a connection, or takes a turn on the transaction's. */
  getConnection(): Promise<{ connection: pg.PoolClient; release: (error?: unknown) => void }>
  /** Calls `fn(...args)` in a transaction. Inside one, it just calls it. */
  transaction<Args extends unknown[], Result>(
    fn: (...args: Args) => Result,
    args?: Args,
  ): Promise<Awaited<Result>>
  /** Calls `fn(...args)` in a savepoint, and in a new transaction if there is none. */
  atomic<Args extends unknown[], Result>(fn: (...args: Args) => Result, args?: Args): Promise<Awaited<Result>>
  /** Makes this the session of `domain`. */
  assign(domain: object): void
}

/** What all the sessions that stem from one `install` share. */
export interface Installation {
  readonly on: Callbacks
  /** Requests for a connection that have not been answered. */
  waiting: number
}

/** One request for a connection or a turn, as the callbacks are told of it. */
interface Watched {
  start(): void
  finish(error: unknown): void
}

const byDomain = new WeakMap<object, DomainSession>()
/** A transaction follows the async context, until the code enters another domain that has a session. */
const entered = new Context<{ session: DomainSession; domain: unknown }>()

function activeDomain(): object | undefined {
  return (process as { domain?: object | null }).domain ?? undefined
}

export function currentSession(): DomainSession {
  const domain = activeDomain()
  const inner = entered.current
  const session = (domain && domain !== inner?.domain && byDomain.get(domain)) || inner?.session
  if (session) return session
  throw new NoSessionAvailable(
    'There is no session here. Run this inside a domain that was given to install().',
  )
}

export class DomainSession implements CompatSession {
  readonly #scope: Scope
  readonly #installation: Installation

  constructor(scope: Scope, installation: Installation) {
    this.#scope = scope
    this.#installation = installation
  }

  assign(domain: object): void {
    if (typeof domain !== 'object' || domain === null) throw new TypeError('The domain must be a Node domain')
    byDomain.set(domain, this)
  }

  async getConnection(): ReturnType<CompatSession['getConnection']> {
    const watched = this.#watch()
    try {
      const client = await borrow(this.#scope, 'exclusive')
      const { release } = client
      client.release = (error): void => {
        release(error)
        watched.finish(error)
      }
      watched.start()
      return { connection: client as unknown as pg.PoolClient, release: client.release }
    } catch (error) {
      watched.finish(error)
      throw error
    }
  }

  transaction<Result>(fn: Operation, args: unknown[] = [], self?: unknown): Promise<Result> {
    const call = (): unknown => fn.apply(self, args)
    return this.#transaction(fn, args, call) as Promise<Result>
  }

  atomic<Result>(fn: Operation, args: unknown[] = [], self?: unknown): Promise<Result> {
    const inTransaction = (session: DomainSession): unknown =>
      session.#open('Atomic', fn, args, () => fn.apply(self, args))
    return this.#transaction(fn, args, inTransaction) as Promise<Result>
  }

  async #transaction(
    fn: Operation,
    args: unknown[],
    body: (session: DomainSession) => unknown,
  ): Promise<unknown> {
    checkFunction('transaction', fn)
    const scope = this.#scope
    if (!(scope instanceof Block)) return this.#open('Transaction', fn, args, body)
    if (!scope.accepts) throw new TransactionClosed()
    return this.#enter(() => body(this))
  }

  async #open(
    kind: 'Transaction' | 'Atomic',
    fn: Operation,
    args: unknown[],
    body: (session: DomainSession) => unknown,
  ): Promise<unknown> {
    const { on } = this.#installation
    const baton = {}
    const watched = this.#watch()
    let child: DomainSession | undefined
    on[`on${kind}Request`](baton, fn, args)

    const run = async (): Promise<unknown> => {
      const block = this.#scope.session.runtime.context.current as Block
      await connected(block, false)
      watched.start()
      on[`on${kind}Start`](baton, fn, args)
      const session = (child = new DomainSession(block, this.#installation))
      on.onSubsessionStart(this, session)
      await connected(block, true)
      return session.#enter(() => body(session))
    }
    const [result] = await Promise.allSettled([
      new Promise((resolve) => resolve(runIn(this.#scope, 'atomic', run, {}, fn.name))),
    ])

    if (child) on.onSubsessionFinish(this, child)
    on[`on${kind}Finish`](baton, fn, args, outcomeOf(result))
    watched.finish(undefined)
    if (result.status === 'rejected') throw result.reason
    return result.value
  }

  #enter(fn: () => unknown): Promise<unknown> {
    const here = { session: this, domain: activeDomain() }
    return new Promise((resolve, reject) => entered.settle(here, fn, resolve, reject))
  }

  #watch(): Watched {
    const installation = this.#installation
    const { on } = installation
    const subject = this.#scope instanceof Block ? 'TransactionConnection' : 'Connection'
    const counts = Number(subject === 'Connection')
    const baton = {}
    let state: 'waiting' | 'started' | 'finished' = 'waiting'
    installation.waiting += counts
    on[`on${subject}Request`](baton)
    return {
      start(): void {
        state = 'started'
        installation.waiting -= counts
        on[`on${subject}Start`](baton)
      },
      finish(error): void {
        if (state === 'finished') return
        if (state === 'waiting') installation.waiting -= counts
        state = 'finished'
        on[`on${subject}Finish`](baton, error)
        if (counts && installation.waiting === 0) on.onSessionIdle()
      },
    }
  }
}
