import { CommitOutcomeUnknown, TransactionAborted } from '../errors.js'
import type { Statement } from '../wire/statement.js'

export type Outcome = 'committed' | 'rolled back' | 'unknown'
export type Ended = (outcome: Outcome, error?: unknown) => void

/** How long an abort waits for the answer to a COMMIT that has been sent. */
export const COMMIT_PATIENCE_MILLIS = 5000

export function unansweredCommit(abortReason: unknown): Error {
  return new Error(`COMMIT got no answer within ${COMMIT_PATIENCE_MILLIS} ms of the abort`, {
    cause: abortReason,
  })
}

/** Reads a transaction's outcome from the answer to the statement that was to end it, which `command` names. */
export function judge({ answer, reply, mayHaveRun }: Statement, command: string): [Outcome, unknown] {
  if (answer === 'result') {
    if ((reply as { command?: string } | undefined)?.command !== 'ROLLBACK') return ['committed', undefined]
    return ['rolled back', new TransactionAborted(`PostgreSQL answered ${command} by rolling back.`)]
  }
  if (!mayHaveRun) return ['rolled back', reply]
  const message =
    `${command} was sent but not answered, so it may or may not have taken effect. ` +
    "Check for the transaction's effects before running it again."
  return ['unknown', new CommitOutcomeUnknown(message, { cause: reply })]
}
