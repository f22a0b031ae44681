import type { TraceEvent } from '../diagnostics.js'
import { AcquireTimeout, Overloaded } from '../errors.js'
import { PATIENCE_MILLIS } from '../pool/connection.js'
import { chooseReplica, positionIn, type Replica } from '../pool/replicas.js'
import { Statement } from '../pool/statement.js'
import { sendAlone } from './lone.js'
import type { Borrower, Hold, Lender, Request } from './scope.js'
import type { Session } from './session.js'

/** The insert position, as with `synchronous_commit = off` a commit may not have been written yet. */
const CURRENT = 'SELECT pg_current_wal_insert_lsn()::text AS position'

/** A position in the log that covers every write of the session. Asks the primary only after a write. */
export async function positionOf(lender: Lender): Promise<bigint> {
  const { session } = lender
  const writes = session.possibleWrites
  if (writes > session.writesCovered) {
    const statement = Statement.control(CURRENT)
    const result = statement.promise()
    lender.send(statement)
    const position = positionIn(await result)!
    if (position > session.position) session.position = position
    session.writesCovered = Math.max(session.writesCovered, writes)
  }
  return session.position
}

/** Lends one transaction a replica that has the session's writes, or failing that the primary. */
export class ReplicaLender implements Lender, Request {
  readonly session: Session
  readonly event: TraceEvent | undefined
  readonly #primary: Lender
  readonly #tried = new Set<Replica>()
  /** Cleared when the borrower leaves, so that a late answer goes nowhere. */
  #borrower: Borrower | undefined
  #replica: Replica | undefined
  #request: Request | undefined

  constructor(primary: Lender) {
    this.session = primary.session
    this.event = primary.event
    this.#primary = primary
  }

  send(statement: Statement): void {
    sendAlone(this, statement)
  }

  lease(borrower: Borrower): Request {
    this.#borrower = borrower
    positionOf(this.#primary).then(
      (needed) => this.#tryNext(needed),
      (error) => this.#borrower?.refused(error),
    )
    return this
  }

  release(done?: () => void): void {
    this.#borrower = undefined
    if (this.#request) this.#request.release(done)
    else done?.()
  }

  passOver(): boolean {
    this.#replica?.judge(false)
    return this.#replica !== undefined
  }

  #tryNext(needed: bigint): void {
    const borrower = this.#borrower
    if (!borrower) return
    const replica = (this.#replica = chooseReplica(this.session.runtime.replicas, this.#tried))
    if (!replica) {
      this.#request = this.#primary.lease(borrower)
      return
    }
    this.#tried.add(replica)
    const next = (): void => queueMicrotask(() => this.#tryNext(needed))
    // Neither a silent replica nor a crowded one may use up the time that the primary would need.
    const giveUp = (): void => {
      if (replica.pool.stats().waiting === 0) replica.judge(false)
      request.release(next)
    }
    const timer = setTimeout(giveUp, PATIENCE_MILLIS)
    const request = this.session.lease(
      {
        purpose: borrower.purpose,
        event: borrower.event,
        readOnly: true,
        granted: (hold) => {
          clearTimeout(timer)
          this.#examine(replica, hold, needed, next)
        },
        refused: (error) => {
          clearTimeout(timer)
          const blameless = error instanceof AcquireTimeout || error instanceof Overloaded
          if (!blameless && !this.session.refusal()) replica.judge(false)
          next()
        },
      },
      replica.pool,
    )
    this.#request = {
      release: (done): void => {
        clearTimeout(timer)
        request.release(done)
      },
    }
  }

  /** The check comes before BEGIN, so the transaction's snapshot holds all that it found replayed. */
  #examine(replica: Replica, hold: Hold, needed: bigint, next: () => void): void {
    if (needed === 0n && replica.recentlyChecked) return this.#borrower!.granted(hold)
    replica.probe(hold, (replayed) => {
      if (replayed !== undefined && replayed >= needed) this.#borrower?.granted(hold)
      else hold.release(next)
    })
  }
}
