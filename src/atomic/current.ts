import { checkFunction } from '../options.js'
import { capture } from '../session/als-context.js'
import type { FrozenIdentity } from '../session/identity.js'
import type { SessionStats } from '../session/meter.js'
import type { Runtime } from '../session/runtime.js'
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
  readonly #runtime: Runtime

  constructor(core: Core, runtime: Runtime) {
    this.#runtime = runtime
    this.name = core.name
    this.#core = core
  }

  get inTransaction(): boolean {
    const scope = this.#runtime.context.current
    return scope instanceof Block && scope.session === this.#core && scope.accepts
  }

  get identity(): FrozenIdentity {
    const scope = this.#runtime.context.current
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
  return core && ((core.view ??= new SessionView(core, runtime)) as Session)
}
