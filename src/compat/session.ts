import type pg from 'pg'
import { Block } from '../atomic/block.js'
import { borrow } from '../borrow/borrow.js'
import { connected } from '../borrow/manual.js'
import { runIn } from '../atomic/run.js'
import { NoSessionAvailable, TransactionClosed } from '../errors.js'
import { checkEagerFunction } from '../options.js'
import type { Scope } from '../session/scope.js'
import { activeDomain, checkDomain, subdomainOf, type Domain } from './domain.js'
import { outcomeOf, type Callbacks, type Operation } from './options.js'
import type { CompatSession } from './public-session.js'

/** What all the sessions that stem from one `install` share. */
export interface Installation {
  readonly on: Callbacks
  /** Requests for a connection that have not been answered. */
  waiting: number
}

/** One request for a connection or a turn, as the callbacks are told of it. */
interface Watched {
  /** Resolves once the turn before it has had its Finish, which may be told a little after its end. */
  readonly mayStart: Promise<void> | undefined
  start(): void
  finish(error: unknown): void
}

/** A call of the user's function. The callbacks are given `fn` and `args`. */
interface Call {
  readonly fn: Operation
  readonly args: unknown[]
  readonly body: (session: DomainSession) => unknown
}

const byDomain = new WeakMap<Domain, DomainSession>()

export function currentSession(): DomainSession {
  const domain = activeDomain()
  const session = domain && byDomain.get(domain)
  if (session?.closed) throw closed()
  if (session) return session
  throw new NoSessionAvailable(
    'There is no session here. Run this inside a domain that was given to install().',
  )
}

function closed(): TransactionClosed {
  return new TransactionClosed(
    'The transaction that this work belongs to has ended. Await the work inside the transaction.',
  )
}

function checkCall(where: string, fn: unknown, args: unknown): void {
  checkEagerFunction(where, fn)
  if (!Array.isArray(args)) throw new TypeError(`${where}: the arguments must be an array`)
}

export class DomainSession implements CompatSession {
  readonly #scope: Scope
  readonly #domain: Domain
  readonly #installation: Installation
  #lastTurnFinished: Promise<void> | undefined

  constructor(scope: Scope, domain: Domain, installation: Installation) {
    this.#scope = scope
    this.#domain = domain
    this.#installation = installation
  }

  get closed(): boolean {
    return this.#scope instanceof Block && !this.#scope.accepts
  }

  assign(domain: object): void {
    checkDomain('assign', domain)
    byDomain.set(domain, this)
  }

  async getConnection(): ReturnType<CompatSession['getConnection']> {
    if (this.closed) throw closed()
    const watched = this.#watch()
    try {
      const client = await borrow(this.#scope, 'exclusive')
      const { release } = client
      client.query = client.query.bind(client)
      client.release = (error): void => {
        release(error)
        watched.finish(error)
      }
      await watched.mayStart
      watched.start()
      return { connection: client as unknown as pg.PoolClient, release: client.release }
    } catch (error) {
      watched.finish(error)
      throw error
    }
  }

  async transaction<Result>(fn: Operation, args: unknown[] = [], self?: unknown): Promise<Result> {
    checkCall('transaction', fn, args)
    return this.#inTransaction({ fn, args, body: () => fn.apply(self, args) }) as Promise<Result>
  }

  async atomic<Result>(fn: Operation, args: unknown[] = [], self?: unknown): Promise<Result> {
    checkCall('atomic', fn, args)
    const call: Call = { fn, args, body: () => fn.apply(self, args) }
    return this.#inTransaction({ fn, args, body: (inner) => inner.#open('Atomic', call) }) as Promise<Result>
  }

  #inTransaction(call: Call): Promise<unknown> {
    if (this.closed) throw closed()
    return this.#scope instanceof Block ? this.#enter(call) : this.#open('Transaction', call)
  }

  /** A domain that has this session already, through `assign`, stays the active one. */
  #enter({ body }: Call): Promise<unknown> {
    const run = (): Promise<unknown> => new Promise((resolve) => resolve(body(this)))
    return this.#nearestDomain().run(run)
  }

  #nearestDomain(): Domain {
    const active = activeDomain()
    return active && byDomain.get(active) === this ? active : this.#domain
  }

  async #open(kind: 'Transaction' | 'Atomic', call: Call): Promise<unknown> {
    const { fn, args } = call
    const { on } = this.#installation
    const domain = this.#nearestDomain()
    const baton = {}
    const watched = this.#watch()
    let child: DomainSession | undefined
    on[`on${kind}Request`](baton, fn, args)

    const run = async (): Promise<unknown> => {
      const block = this.#scope.context.current as Block
      await connected(block, false)
      await watched.mayStart
      watched.start()
      on[`on${kind}Start`](baton, fn, args)
      child = new DomainSession(block, subdomainOf(domain), this.#installation)
      child.assign(child.#domain)
      on.onSubsessionStart(this, child)
      await connected(block, true)
      return child.#enter(call)
    }
    const finish = (result: PromiseSettledResult<unknown>): void => {
      if (child) on.onSubsessionFinish(this, child)
      on[`on${kind}Finish`](baton, fn, args, outcomeOf(result))
      watched.finish(result.status === 'rejected' ? result.reason : undefined)
    }

    try {
      const value = await (kind === 'Atomic'
        ? runAndRelease(this.#scope as Block, run, fn.name)
        : runIn(this.#scope, 'transaction', run, {}, fn.name))
      finish({ status: 'fulfilled', value })
      return value
    } catch (reason) {
      finish({ status: 'rejected', reason })
      throw reason
    }
  }

  #watch(): Watched {
    const installation = this.#installation
    const { on } = installation
    const subject = this.#scope instanceof Block ? 'TransactionConnection' : 'Connection'
    const counts = Number(subject === 'Connection')
    const baton = {}
    let state: 'waiting' | 'started' | 'finished' = 'waiting'
    const mayStart = this.#lastTurnFinished
    let finished: (() => void) | undefined
    if (!counts) this.#lastTurnFinished = new Promise((resolve) => (finished = resolve))
    installation.waiting += counts
    on[`on${subject}Request`](baton)
    return {
      mayStart,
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
        finished?.()
        if (counts && installation.waiting === 0) on.onSessionIdle()
      },
    }
  }
}

/** The core would send RELEASE with the next statement, or never. pg-db-session sends it before it settles. */
async function runAndRelease(parent: Block, fn: () => unknown, name: string): Promise<unknown> {
  const running = runIn(parent, 'atomic', fn, {}, name)
  // Queued now, so that it comes ahead of whatever asks for the next turn.
  const released = connected(parent, true).catch(() => {})
  const value = await running
  await released
  if (parent.transactionConnection.failure) throw parent.transactionConnection.failure.error
  return value
}
