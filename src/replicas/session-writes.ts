import { NestedTransaction } from '../errors.js'
import type { Runtime } from '../session/runtime.js'
import { SessionScope } from '../session/session-scope.js'
import type { Session } from '../session/session.js'
import type { Statement } from '../wire/statement.js'
import { askWritten, formatPosition, parsePosition, positionIn } from './position.js'

/** How far into the primary's log one session's writes reach, which is how far a replica must have replayed. */
export class SessionWrites {
  static readonly #all = new WeakMap<Session, SessionWrites>()

  /** It covers the session's `after` option, and the first `#covered` of its possible writes. */
  position: bigint
  readonly #session: Session
  #covered = 0

  private constructor(session: Session) {
    this.#session = session
    this.position = session.after === undefined ? 0n : parsePosition(session.after)
  }

  static of(session: Session): SessionWrites {
    let writes = SessionWrites.#all.get(session)
    if (!writes) SessionWrites.#all.set(session, (writes = new SessionWrites(session)))
    return writes
  }

  /** How many times the session may have written so far. */
  get count(): number {
    return this.#session.meter.possibleWrites
  }

  /** Whether `position` may be short of its writes, so that the primary has to be asked. */
  get unlocated(): boolean {
    return this.count > this.#covered
  }

  /**
   * Notes the answer to an `askWritten` that was sent after the first `count` writes, and tells whether it
   * held a position. That replaces `after` too, so that a token from beyond the log's end is not handed on.
   */
  locate(count: number, question: Statement): boolean {
    const position = positionIn(question)
    if (position !== undefined && count > this.#covered) {
      this.position = position
      this.#covered = count
    }
    return position !== undefined
  }
}

/** A token for a position that covers every write of the current session. It asks only after a write. */
export function position(runtime: Runtime): Promise<string> {
  return runtime.inScope(async (scope) => {
    if (!(scope instanceof SessionScope)) {
      throw new NestedTransaction(
        'Inside a transaction, db.position() would give a token from before the commit. Call it from ' +
          'db.afterCommit(), or after the transaction.',
      )
    }
    // Without a session there is no record of the caller's writes, so the token covers everyone's.
    if (!runtime.context.current) scope.session.meter.possibleWrites++
    const writes = SessionWrites.of(scope.session)
    if (writes.unlocated) {
      const { count } = writes
      const question = askWritten()
      const answered = question.promise()
      scope.send(question)
      await answered
      if (!writes.locate(count, question)) {
        throw new TypeError('db.position() needs a source whose connections give rows as pg does')
      }
    }
    return formatPosition(writes.position)
  })
}
