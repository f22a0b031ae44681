import pg from 'pg'
import { codeOf, CommitOutcomeUnknown, TransactionClosed } from '../errors.js'
import type { Runtime } from '../session/runtime.js'
import { Statement } from '../wire/statement.js'
import { sendAsLogin } from './send.js'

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
