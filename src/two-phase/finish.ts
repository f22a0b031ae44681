import pg from 'pg'
import { Block } from '../atomic/block.js'
import { COMMIT_PATIENCE_MILLIS, unansweredCommit } from '../atomic/outcome.js'
import { codeOf, CommitOutcomeUnknown, NestedTransaction, TransactionClosed } from '../errors.js'
import { NOBODY, overlay } from '../session/identity.js'
import { LoneStatement } from '../session/lone-statement.js'
import type { Runtime } from '../session/runtime.js'
import { SessionScope } from '../session/session-scope.js'
import type { Session } from '../session/session.js'
import { startWatchdog, type Timer } from '../timers.js'
import { Statement } from '../wire/statement.js'

/** The two ways to finish a prepared transaction. Neither needs a session, and both work when destructured. */
export interface Finishers {
  /** Fulfils once PostgreSQL has committed it. If no answer came, rejects with `CommitOutcomeUnknown`. */
  readonly commit: () => Promise<void>
  /** Fulfils once PostgreSQL has rolled it back. If no answer came, rejects with `CommitOutcomeUnknown`. */
  readonly rollback: () => Promise<void>
}

type Decision = 'committed' | 'rolled back'
export type Finished = (outcome: Decision) => Promise<void>

const NO_SUCH_TRANSACTION = '42704'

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

/**
 * Sends a statement outside any transaction and without settings, and so as the login role. It uses the
 * current session if there is one that still takes work, since an aborted request must be able to roll back.
 */
export function sendAsLogin<Result>(runtime: Runtime, statement: Statement): Promise<Result> {
  const current = runtime.context.current
  const inSession = current !== undefined && !current.session.refusal()
  const beside = current instanceof Block ? current.connection : (current as SessionScope | undefined)?.beside
  const scope = inSession
    ? new SessionScope(current.session, runtime, overlay(NOBODY, { group: current.identity.group }), beside)
    : runtime.open({ name: 'two-phase commit' })
  try {
    refuseSandbox(scope.session)
    const lone = new DecisiveStatement(scope, statement)
    lone.start()
    return lone.result
  } finally {
    if (!inSession) scope.session.endWithItsWork()
  }
}

/**
 * Calls take effect one after another. Once one has succeeded nothing more is sent, since the id may by
 * then belong to another transaction.
 */
export function finishers(runtime: Runtime, id: string, finished?: Finished): Finishers {
  let decided: Decision | undefined
  let unanswered = false
  let last: Promise<unknown> = Promise.resolve()

  /** Resolves to whether it was this call that finished the transaction. */
  const send = async (decision: Decision): Promise<boolean> => {
    if (decided === decision) return false
    if (decided) throw new TransactionClosed(`This prepared transaction has already been ${decided}.`)
    const command = decision === 'committed' ? 'COMMIT PREPARED' : 'ROLLBACK PREPARED'
    const statement = Statement.control(`${command} ${pg.escapeLiteral(id)}`)
    try {
      await sendAsLogin(runtime, statement)
    } catch (error) {
      // If it is gone now, an earlier call that got no answer may be what finished it.
      if (!statement.mayHaveRun && !(unanswered && codeOf(error) === NO_SUCH_TRANSACTION)) throw error
      unanswered = true
      throw new CommitOutcomeUnknown(
        `${command} got no answer, so it may or may not have taken effect. If listPrepared() still gives the ` +
          'transaction, finish it again.',
        { cause: error },
      )
    }
    decided = decision
    return true
  }
  const finish = async (decision: Decision): Promise<void> => {
    const sent = last.then(() => send(decision))
    last = sent.catch(() => {})
    if (await sent) await finished?.(decision)
  }
  return { commit: () => finish('committed'), rollback: () => finish('rolled back') }
}
