import { unanswered } from '../pool/ask-aside.js'
import type { Pool } from '../pool/pool.js'
import type { ConnectionRequest, Lender } from '../pool/request.js'
import type { Runtime } from '../session/runtime.js'
import type { Session } from '../session/session.js'
import { startTimer, startWatchdog, type Timer } from '../timers.js'
import { PATIENCE_MILLIS, type Connection } from '../wire/connection.js'
import { Attempt, type AttemptSteps } from './attempt.js'
import { askReplayed, askWritten } from './position.js'
import { Replica, takeLeastBusy, VERDICT_MILLIS } from './replica.js'
import { SessionWrites } from './session-writes.js'

/** Opens the pools of the option `replicas`, and has transactions with the option `replica` go to them. */
export function useReplicas(runtime: Runtime): void {
  const report = (error: Error): void => runtime.report(error)
  const replicas = runtime.options.replicas.map(
    (source, index) => new Replica(runtime.openPool(source, PATIENCE_MILLIS), index, report),
  )
  if (replicas.length === 0) return
  runtime.lenderForReads = (session): Lender | undefined =>
    session.usesPool ? new ReplicaRouter(session, replicas) : undefined
}

/**
 * Lends one transaction a replica that has the session's writes, or failing that the primary. To the
 * session it is one pool, so the whole search takes one place under the cap and one `acquireTimeoutMillis`.
 *
 *     ask the primary how far the writes reach -> try each replica that is up -> the primary
 */
class ReplicaRouter implements Lender {
  readonly #session: Session
  readonly #primary: Pool
  readonly #replicas: Replica[]
  readonly #writes: SessionWrites
  readonly #tried = new Set<Replica>()
  #request!: ConnectionRequest
  #replacing = false
  /** How many of the session's writes the search allows for. */
  #writesAtRequest = 0
  #attempt: Attempt | undefined
  /** Set while `#attempt` is at a replica. */
  #replica: Replica | undefined
  /** Limits the wait for a replica, and then watches it while it is in use. */
  #timer: Timer | undefined

  constructor(session: Session, replicas: Replica[]) {
    this.#session = session
    this.#primary = session.resources.pool
    this.#replicas = replicas
    this.#writes = SessionWrites.of(session)
  }

  request(request: ConnectionRequest, replacing: boolean): void {
    this.#request = request
    this.#replacing = replacing
    this.#writesAtRequest = this.#writes.count
    if (this.#writes.unlocated && this.#candidates().length > 0) this.#locateWrites()
    else this.#tryNext()
  }

  giveBack(_request: ConnectionRequest, meanwhile: () => void): void {
    // Callers whose deadlines are shorter than our patience would otherwise never find a silent replica out.
    if (this.#attempt?.state !== 'connected') this.#replica?.check()
    this.#leave(meanwhile)
  }

  describe(): string {
    return (this.#attempt?.pool ?? this.#primary).describe(this.#attempt)
  }

  /** There is a better one if the replica's connection was lost, or the session has written since the choice. */
  hasBetter(): boolean {
    const replica = this.#replica
    const lost = this.#attempt?.connection?.lost
    if (!replica || (!lost && this.#writes.count === this.#writesAtRequest)) return false
    if (lost) replica.failed(lost)
    else this.#tried.delete(replica)
    return true
  }

  #candidates(): Replica[] {
    for (const replica of this.#replicas) if (replica.health !== 'up') replica.check()
    return this.#replicas.filter((replica) => replica.health === 'up' && !this.#tried.has(replica))
  }

  #locateWrites(): void {
    const writes = this.#writes
    let count = 0
    this.#go(this.#primary, {
      question: () => {
        count = writes.count
        return writes.unlocated ? askWritten() : undefined
      },
      connected: (_connection, question) => {
        const located = !question || writes.locate(count, question)
        this.#leave(() => (located ? this.#tryNext() : this.#usePrimary()))
      },
      refused: (error) => this.#request.refused(error),
    })
  }

  #tryNext(): void {
    const { position } = this.#writes
    const candidates = this.#candidates()
    if (candidates.length === 0) return this.#usePrimary()
    const replica = (this.#replica = takeLeastBusy(candidates, this.#replicas))
    this.#tried.add(replica)

    const failed = (error: unknown): void => {
      if (!this.#heldBackByPolicy()) replica.failed(error)
      this.#leave(() => this.#tryNext())
    }
    // Neither a silent replica nor a crowded one may use up the time that the primary would need.
    const share = this.#session.acquireTimeoutMillis / (this.#replicas.length + 1)
    const patience = Math.min(PATIENCE_MILLIS, share)
    this.#timer = startWatchdog(() => failed(unanswered(patience)), patience)
    this.#go(replica.pool, {
      // It is asked before BEGIN, so the transaction's snapshot holds all that was found replayed.
      question: () =>
        position === 0n && replica.health === 'up' && replica.recentlyJudged ? undefined : askReplayed(),
      connected: (connection, question) => {
        const replayed = question ? replica.judgeBy(question) : position
        if (replayed === undefined || replayed < position) return this.#leave(() => this.#tryNext())
        this.#watch(replica, connection)
        this.#request.granted(connection)
      },
      refused: failed,
    })
  }

  /**
   * Whether the pool refused the attempt, or has it wait behind its own group. That says nothing about the
   * replica, and must not take it away from everybody else.
   */
  #heldBackByPolicy(): boolean {
    const attempt = this.#attempt!
    return (
      attempt.stageInPool === 'over' ||
      (attempt.stageInPool === 'waiting' && attempt.pool.policy.holdsAny(attempt))
    )
  }

  /** A slow statement and a server that has gone look alike from one connection, so another one asks. */
  #watch(replica: Replica, connection: Connection): void {
    this.#timer?.clear()
    this.#timer = startTimer(() => {
      if (replica.health === 'silent')
        return connection.destroy(new Error('The replica has stopped answering'))
      if (replica.quiet) replica.check()
      this.#watch(replica, connection)
    }, VERDICT_MILLIS).unref()
  }

  #usePrimary(): void {
    this.#go(this.#primary, {
      connected: (connection) => this.#request.granted(connection),
      refused: (error) => this.#request.refused(error),
    })
  }

  #go(pool: Pool, steps: AttemptSteps): void {
    this.#attempt = new Attempt(pool, this.#request, steps)
    pool.request(this.#attempt, this.#replacing)
  }

  #leave(meanwhile: () => void): void {
    const attempt = this.#attempt
    this.#timer?.clear()
    this.#attempt = this.#replica = this.#timer = undefined
    if (attempt) attempt.leave(meanwhile)
    else meanwhile()
  }
}
