import { codeOf } from '../errors.js'
import { startWatchdog } from '../timers.js'
import { isOurControl, isStale } from '../wire/batch.js'
import { REFUSED_WRITE } from '../wire/standby.js'
import { Statement } from '../wire/statement.js'
import type { ReadHistory } from './read-history.js'
import type { Read } from './read.js'

const CANCELLED = '57014'
const INTERNAL_ERROR = 'XX000'

/** One read, and the transaction that it runs in. */
export interface Part {
  readonly read: Read
  /** Whether the read before it begins its transaction, by COMMIT AND CHAIN. That saves a statement in three. */
  readonly chained: boolean
  /** `sendSharedBatch` adds the last one, which commits. */
  readonly statements: Statement[]
}

/** A chained transaction inherits the modes of the one before, so neither read may have modes of its own. */
export function partFor(read: Read, previous: Part | undefined): Part {
  const chained = previous !== undefined && !previous.read.hasOwnModes && !read.hasOwnModes
  return { read, chained, statements: read.transaction(chained) }
}

/**
 * Sends the reads in one batch, on the connection that the first of them holds. Each is then answered, or
 * sent again. `done` is told whether the server answered all of them in time.
 */
export function sendSharedBatch(
  parts: Part[],
  history: ReadHistory,
  patienceMillis: number,
  done: (inTime: boolean) => void,
): void {
  const holder = parts[0]!.read.lease!
  const { connection } = holder
  const all: Statement[] = []
  for (let index = 0; index < parts.length; index++) {
    const { read, statements } = parts[index]!
    const commit = Statement.control(parts[index + 1]?.chained ? 'COMMIT AND CHAIN' : 'COMMIT')
    commit.recoverable = true
    statements.push(commit)
    read.readOnly = true
    read.sharesLeft--
    read.lease!.sharers = parts.length
    read.lease!.beginStatements(statements)
    for (const statement of statements) all.push(statement)
  }
  let cancelled = false
  const watchdog = startWatchdog(() => {
    cancelled = true
    connection.interrupt(new Error('The shared reads took too long'), true)
  }, patienceMillis)

  connection.send(all, () => {
    watchdog.clear()
    done(!cancelled && all.at(-1)!.answer === 'result')
    const again = parts.map((part) => {
      const resend = needsResending(part, history, cancelled, connection.lost)
      part.read.lease!.endStatements(resend ? [] : part.statements)
      return resend
    })
    // An error leaves its transaction open. The holder goes last, since the connection goes with it.
    holder.clean(() => {
      for (let index = 1; index < parts.length; index++) parts[index]!.read.leaveBatch(again[index]!)
      parts[0]!.read.leaveBatch(again[0]!)
    })
  })
}

/** Tells whether the read is to be sent again. If not, its statement holds the answer for its caller. */
function needsResending(
  { read, statements }: Part,
  history: ReadHistory,
  cancelled: boolean,
  lost: Error | undefined,
): boolean {
  const commit = statements.at(-1)!
  if (commit.answer === 'result') return false
  const failed = statements.findLast(({ answer }) => answer === 'error')
  if (lost) {
    read.statement.record('error', failed?.reply ?? lost)
    return false
  }
  if (cancelled || failed) read.sharesLeft = 0
  // The server skipped it, or the error was not in its settings or its text.
  if (!failed || isOurControl(failed)) return true

  const code = codeOf(failed.reply)
  if (code === REFUSED_WRITE) read.record!.writes = true
  else if (code === CANCELLED && cancelled) history.heldOthersUp(read.record!)
  else if (!isStale(failed.reply) && code !== INTERNAL_ERROR) {
    read.statement.record('error', failed.reply)
    return false
  }
  return true
}
