import { COMMIT_PATIENCE_MILLIS, unansweredCommit } from '../atomic/outcome.js'
import { NestedTransaction } from '../errors.js'
import { FunctionSource } from '../pool/function-source.js'
import { Pool } from '../pool/pool.js'
import { outside } from '../session/als-context.js'
import { LoneStatement } from '../session/lone-statement.js'
import type { Runtime } from '../session/runtime.js'
import { SessionScope } from '../session/session-scope.js'
import { Session } from '../session/session.js'
import { startWatchdog, type Timer } from '../timers.js'
import type { Statement } from '../wire/statement.js'

export function refuseSandbox(session: Session): void {
  if (session.usesPool) return
  throw new NestedTransaction(
    'Two-phase commit cannot be used in a sandbox, whose work is all one transaction.',
  )
}

/** As with COMMIT, an abort that comes after the statement was sent waits a while for the true answer. */
class DecisiveStatement extends LoneStatement {
  readonly result = this.statement.promise<never>()
  override readOnly = !this.statement.commits
  #watchdog: Timer | undefined

  override abort(reason: unknown): Promise<unknown> | undefined {
    const { lease } = this
    if (!lease || lease.state === 'waiting' || this.readOnly) return super.abort(reason)
    this.#watchdog = startWatchdog(() => lease.destroy(unansweredCommit(reason)), COMMIT_PATIENCE_MILLIS)
    return this.result
  }

  protected override finish(): void {
    this.#watchdog?.clear()
    super.finish()
  }
}

const sparePools = new WeakMap<Runtime, Pool>()

/** A pool of one connection beside the Database's. The connection is open only while it is needed. */
function sparePoolOf(runtime: Runtime): Pool {
  let pool = sparePools.get(runtime)
  if (pool) return pool
  const { source } = runtime.pool
  const spare = new FunctionSource(
    () => source.openAside(),
    (error) => runtime.report(error),
  )
  Object.assign(spare, { max: 1, ageless: true, socketFactory: source.socketFactory })
  pool = new Pool(spare, { maxWaiting: Infinity, maxPerGroup: 0, prepare: false, outside })
  sparePools.set(runtime, pool)
  return pool
}

/**
 * Sends a statement outside any transaction and without settings, and so as the login role.
 *
 * It waits neither behind the caller's cap nor in the pool's queue. Every connection there may be waiting
 * for a lock of the very transaction that this statement is to finish.
 */
export async function sendAsLogin<Result>(runtime: Runtime, statement: Statement): Promise<Result> {
  const caller = runtime.context.current?.session
  if (caller) refuseSandbox(caller)
  // An abort of the caller's session counts only if it comes later: an aborted request must be able to roll back.
  const active = caller !== undefined && !caller.refusal()
  const options = { name: 'two-phase commit', signal: active ? caller.signal : undefined }
  // A session that `db.end()` is waiting for may still finish what it has prepared.
  const session = active ? new Session(runtime, options) : runtime.open(options).session
  try {
    refuseSandbox(session)
    const { inUse, max } = runtime.pool.stats()
    const lone = new DecisiveStatement(new SessionScope(session, runtime, session.identity), statement)
    lone.start(inUse < max ? runtime.pool : sparePoolOf(runtime))
    return await lone.result
  } finally {
    session.end()
    if (caller && statement.commits) caller.meter.possibleWrites++
  }
}
