import type { TraceEvent } from '../diagnostics.js'
import { Overloaded } from '../errors.js'
import { PATIENCE_MILLIS, type Link } from '../wire/connection.js'
import type { Claim, Lending, Pool } from '../pool/pool.js'
import {
  askReplayed,
  askWritten,
  positionIn,
  takeLeastBusy,
  unanswered,
  VERDICT_MILLIS,
  type Replica,
} from './replica.js'
import type { Statement } from '../wire/statement.js'
import { Visit, type Visitor } from './visit.js'
import type { FrozenIdentity } from '../session/identity.js'
import type { Settings } from '../session/settings.js'
import { outside } from '../session/als-context.js'
import { sendAlone } from '../session/lone.js'
import type { Borrower, Lender, Request } from '../session/scope.js'
import type { Session } from '../session/session.js'

/** A position in the log that covers every write of the session. Asks the primary only after a write. */
export async function positionOf(lender: Lender): Promise<bigint> {
  const { session } = lender
  const writes = session.possibleWrites
  if (writes > session.writesCovered) {
    const question = askWritten()
    const answered = question.promise()
    lender.send(question)
    await answered
    if (!cover(session, writes, question)) {
      throw new TypeError('db.position() needs a source whose connections give rows as pg does')
    }
  }
  return session.position
}

/**
 * Notes the answer to an `askWritten` that was sent after the first `writes`. It replaces the session's
 * `after` too, so that a token from beyond the log's end is not handed on for ever.
 */
function cover(session: Session, writes: number, question: Statement): boolean {
  const position = positionIn(question)
  if (position !== undefined && writes > session.writesCovered) {
    session.position = position
    session.writesCovered = writes
  }
  return position !== undefined
}

/**
 * Lends one transaction a replica that has the session's writes, or failing that the primary. To the
 * session it is one pool, so the whole search takes one place under the cap and one `acquireTimeoutMillis`.
 *
 *     ask the primary how far the writes reach -> try each replica that is up -> the primary
 */
export class ReplicaLender implements Lender, Lending {
  readonly session: Session
  readonly event: TraceEvent | undefined
  readonly #tried = new Set<Replica>()
  #claim!: Claim
  #replacing = false
  #visit: Visit | undefined
  /** Set while `#visit` is to a replica. */
  #replica: Replica | undefined
  /** Limits the wait for a replica, and then watches it while it is in use. */
  #timer: NodeJS.Timeout | undefined

  readonly identity: FrozenIdentity
  readonly settings: Settings | undefined

  constructor({ session, event, identity, settings }: Lender) {
    this.identity = identity
    this.settings = settings
    this.session = session
    this.event = event
  }

  send(statement: Statement): void {
    sendAlone(this, statement)
  }

  lease(borrower: Borrower): Request {
    return this.session.lease(borrower, this, undefined, this.settings)
  }

  passOver(): boolean {
    this.#replica?.failed(this.#visit!.link!.lost)
    return this.#replica !== undefined
  }

  request(claim: Claim, replacing: boolean): void {
    const { session } = this
    this.#claim = claim
    this.#replacing = replacing
    if (session.possibleWrites > session.writesCovered && this.#candidates().length > 0) this.#locateWrites()
    else this.#tryNext()
  }

  giveBack(_claim: Claim, meanwhile: () => void): void {
    // Callers whose deadlines are shorter than our patience would otherwise never find a silent replica out.
    if (this.#replica && this.#visit?.state !== 'arrived') check(this.#replica)
    this.#leave(meanwhile)
  }

  describe(): string {
    return (this.#visit?.pool ?? this.session.runtime.pool).describe()
  }

  #candidates(): Replica[] {
    const { replicas } = this.session.runtime
    for (const replica of replicas) if (replica.health !== 'up') check(replica)
    return replicas.filter((replica) => replica.health === 'up' && !this.#tried.has(replica))
  }

  #locateWrites(): void {
    const { session } = this
    let writes = 0
    this.#go(session.runtime.pool, {
      question: () => ((writes = session.possibleWrites) > session.writesCovered ? askWritten() : undefined),
      arrived: (_link, question) => {
        const located = !question || cover(session, writes, question)
        this.#leave(() => (located ? this.#tryNext() : this.#usePrimary()))
      },
      refused: (error) => this.#claim.refused(error),
    })
  }

  #tryNext(): void {
    const { runtime, position } = this.session
    const candidates = this.#candidates()
    if (candidates.length === 0) return this.#usePrimary()
    const replica = (this.#replica = takeLeastBusy(candidates, runtime.replicas))
    this.#tried.add(replica)

    const failed = (error: unknown): void => {
      if (!(error instanceof Overloaded)) replica.failed(error)
      this.#leave(() => this.#tryNext())
    }
    // Neither a silent replica nor a crowded one may use up the time that the primary would need.
    const share = runtime.options.acquireTimeoutMillis / (runtime.replicas.length + 1)
    const patience = Math.min(PATIENCE_MILLIS, share)
    this.#timer = setTimeout(() => failed(unanswered(patience)), patience)
    this.#go(replica.pool, {
      // Asked before BEGIN, so the transaction's snapshot holds all that was found replayed.
      question: () =>
        position === 0n && replica.health === 'up' && replica.recentlyJudged ? undefined : askReplayed(),
      arrived: (link, question) => {
        const replayed = question ? replica.judgeBy(question) : position
        if (replayed !== undefined && replayed >= position) this.#use(replica, link)
        else this.#leave(() => this.#tryNext())
      },
      refused: failed,
    })
  }

  /** A slow statement and a server that has gone look alike from one connection, so another one asks. */
  #use(replica: Replica, link: Link): void {
    clearTimeout(this.#timer)
    this.#timer = setInterval(() => {
      if (replica.health === 'silent') link.destroy(new Error('The replica has stopped answering'))
      else if (replica.quiet) check(replica)
    }, VERDICT_MILLIS).unref()
    this.#claim.granted(link)
  }

  #usePrimary(): void {
    this.#go(this.session.runtime.pool, {
      arrived: (link) => this.#claim.granted(link),
      refused: (error) => this.#claim.refused(error),
    })
  }

  #go(pool: Pool, visitor: Visitor): void {
    this.#visit = new Visit(pool, this.#claim, visitor)
    pool.request(this.#visit, this.#replacing)
  }

  #leave(meanwhile: () => void): void {
    const visit = this.#visit
    clearTimeout(this.#timer)
    this.#visit = this.#replica = this.#timer = undefined
    if (visit) visit.leave(meanwhile)
    else meanwhile()
  }
}

/** In no request's async context, which a socket opened there would keep alive. */
function check(replica: Replica): void {
  if (!replica.recentlyJudged) outside(() => replica.check())
}
