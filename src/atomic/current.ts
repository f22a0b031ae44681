import { NestedTransaction } from '../errors.js'
import { checkFunction } from '../options.js'
import { formatPosition } from '../replicas/replica.js'
import { capture } from '../session/als-context.js'
import type { FrozenIdentity } from '../session/identity.js'
import type { SessionStats } from '../session/meter.js'
import { positionOf } from '../replicas/replica-lender.js'
import type { Runtime } from '../session/runtime.js'
import type { Lender } from '../session/scope.js'
import type { Session as Core } from '../session/session.js'
import { Block } from './block.js'

/** One request's share of the pool. */
export interface Session {
  /** Its `name` option, or one made up for it. */
  readonly name: string
  /** Whether the code that asks is inside a transaction of this session that is still open. */
  readonly inTransaction: boolean
  /** Whom the code that asks works for. It is frozen, and valid as the options of `db.run`. */
  readonly identity: FrozenIdentity
  /** Fires when the session is aborted: by its own `signal`, its deadline or `db.end()`. */
  readonly signal: AbortSignal
  /** A snapshot of what it has done so far. */
  readonly stats: SessionStats
  /** Makes `fn` run in the scope that is current now, transaction included, wherever it is called from. */
  bind<This, Args extends unknown[], Result>(
    fn: (this: This, ...args: Args) => Result,
  ): (this: This, ...args: Args) => Result
}

class SessionView implements Session {
  readonly name: string
  readonly #core: Core

  constructor(core: Core) {
    this.name = core.name
    this.#core = core
  }

  get inTransaction(): boolean {
    const scope = this.#core.runtime.context.current
    return scope instanceof Block && scope.session === this.#core && scope.accepts
  }

  get identity(): FrozenIdentity {
    const scope = this.#core.runtime.context.current
    return scope?.session === this.#core ? scope.identity : this.#core.identity
  }

  get signal(): AbortSignal {
    return this.#core.signal
  }

  get stats(): SessionStats {
    return this.#core.meter.read()
  }

  bind<This, Args extends unknown[], Result>(
    fn: (this: This, ...args: Args) => Result,
  ): (this: This, ...args: Args) => Result {
    checkFunction('bind', fn)
    const inScope = capture()
    return function (...args) {
      return inScope(() => fn.apply(this, args))
    }
  }
}

export function currentSession(runtime: Runtime): Session | undefined {
  const core = runtime.context.current?.session
  return core && ((core.view ??= new SessionView(core)) as Session)
}

export function position(runtime: Runtime): Promise<string> {
  return runtime.inScope(async (scope) => {
    if (scope instanceof Block) {
      throw new NestedTransaction(
        'Inside a transaction, db.position() would give a token from before the commit. Call it from ' +
          'db.afterCommit(), or after the transaction.',
      )
    }
    // Without a session there is no record of the caller's writes, so the token covers everyone's.
    if (!runtime.context.current) scope.session.possibleWrites++
    return formatPosition(await positionOf(scope as Lender))
  })
}
