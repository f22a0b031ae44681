import { codeOf } from '../errors.js'
import type { Statement } from './statement.js'

export type Status = 'idle' | 'in transaction' | 'failed'

/** Reads the letter in a ReadyForQuery message. */
export function statusOf(letter: string | null | undefined): Status {
  return letter === 'T' ? 'in transaction' : letter === 'E' ? 'failed' : 'idle'
}

/** Whether the error ends the connection. It is asked where a client tells us nothing but the error. */
export function isFatal(error: unknown): boolean {
  if ((error as { severity?: unknown } | undefined)?.severity === 'FATAL') return true
  return /^(08...|57P..|E[A-Z]{4,})$/.test(codeOf(error) ?? '')
}

/** Whether the error came from outside the statement, and so may have come before it began or after its end. */
export function isInterruption(error: unknown): boolean {
  return /^(53|57|58|XX)/.test(codeOf(error) ?? '')
}

/** Works the status out for a client that does not show it. In doubt, a transaction is open and failed. */
export function inferStatus(before: Status, { scan, answer, reply }: Statement): Status {
  // A COMMIT that is refused ends the transaction. One that is interrupted may not have begun.
  const refused = scan.commands.length === 1 && !isInterruption(reply)
  let status = before
  for (const { control, verb, text } of scan.commands) {
    if (control && verb === 'prepare') {
      if (answer === 'result' || refused) status = 'idle'
    } else if (control?.kind === 'other' && /^\s*(commit|rollback)\s+prepared\b/i.test(text)) {
      continue
    } else if (control?.kind === 'commit' || control?.kind === 'rollback') {
      if (answer === 'result' || (control.kind === 'commit' && refused)) status = 'idle'
    } else if (control && control.kind !== 'savepoint' && control.kind !== 'release') {
      status = 'in transaction'
    }
  }
  return answer === 'error' && status !== 'idle' ? 'failed' : status
}
