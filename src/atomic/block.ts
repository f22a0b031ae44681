import type { DiagnosticsEvents } from '../diagnostics.js'
import { TransactionAborted, TransactionClosed } from '../errors.js'
import { BATCH_SIZE } from '../wire/batch.js'
import { Statement } from '../wire/statement.js'
import { Queue, type Place } from '../queue.js'
import type { FrozenIdentity } from '../session/identity.js'
import type { Scope } from '../session/scope.js'
import type { Session } from '../session/session.js'
import type { Waiting } from '../session/wait-clock.js'
import type { Hook } from './hooks.js'
import type { Driver, Ended, Line, Outcome } from './line.js'

/** Whoever opened a block. Both calls may come synchronously, and in any async context. */
export interface Owner {
  started(): void
  /** Once, also for a block that never started. */
  readonly ended: Ended
  /** The parent has nothing left to do but wait for this block. */
  holdsUpParent?(): void
}

/** Takes a turn and sends nothing of its own. It is answered once there is a connection. */
export class Marker extends Statement {
  /** Whether to send the control statements that are owed. */
  readonly flushes: boolean

  constructor(flushes: boolean) {
    super('')
    this.flushes = flushes
  }
}

/**
 * A stretch of a transaction that lends the connection to one caller at a time, in order of request:
 * the transaction itself, a savepoint, or a borrower's turn.
 *
 *     queued -> open -> draining -> committing -> closed
 *                 \________\______> failing -> rolling back -> closed
 */
export abstract class Block implements Scope, Driver, Waiting {
  readonly session: Session
  readonly line: Line
  readonly parent: Block | undefined
  readonly depth: number
  /** Shared by the whole transaction. */
  readonly hooks: Hook[]
  state: 'queued' | 'open' | 'draining' | 'committing' | 'failing' | 'rolling back' | 'closed' = 'queued'
  outcome: Outcome | undefined
  event: DiagnosticsEvents['atomic'] | undefined
  watch: Place<Waiting> | undefined
  /** Whether it may be aborted while the transaction goes on. */
  shielded: boolean
  /** When it began to wait for its turn. */
  since = 0

  readonly #owner: Owner
  readonly #queue = new Queue<Statement | Block>()
  #place: Place<Statement | Block> | undefined
  #child: Block | undefined
  /** Joined functions that are still running. */
  #guests = 0
  #arrivals = 0
  /** Turns of the event loop that it must stay idle for before it commits. */
  #quietTurns = 0
  #failure: { error: unknown; advice: string } | undefined
  #error: unknown

  constructor(session: Session, line: Line, parent: Block | undefined, owner: Owner) {
    this.session = session
    this.line = line
    this.parent = parent
    this.depth = parent ? parent.depth + 1 : 0
    this.hooks = parent?.hooks ?? []
    this.shielded = parent?.shielded ?? false
    this.#owner = owner
  }

  /** Its turn has come. */
  protected abstract begin(): void
  protected abstract keep(ended: Ended): void
  protected abstract undo(done: () => void): void
  protected abstract announceEnd(error: unknown): void

  get identity(): FrozenIdentity {
    return this.line.identity
  }

  /** The transaction that it is a part of. */
  get outermost(): Block {
    return this.parent?.outermost ?? this
  }

  get accepts(): boolean {
    return this.state === 'open' || this.state === 'draining'
  }

  /** The error that keeps it from committing, if any. */
  get failure(): { error: unknown } | undefined {
    return this.#failure ?? this.line.failure
  }

  /** Starts now if the connection is free, and otherwise when its turn comes. */
  open(): void {
    const { parent } = this
    if (!parent) return this.#start()
    if (!parent.accepts) return this.#close('rolled back', new TransactionClosed())
    if (parent.#arrive()) return this.#start()
    this.since = performance.now()
    this.#place = parent.#queue.push(this)
    parent.#watchQueue()
  }

  send(statement: Statement): void {
    if (!this.accepts) return statement.fail(new TransactionClosed())
    if (statement.scan.setsModes) this.line.forgetModes()
    const first = this.#arrive()
    statement.since = performance.now()
    this.#queue.push(statement)
    if (!first) return this.#watchQueue()
    // Waiting out this tick lets the statements that are issued together share one write.
    if (this.line.link || this.line.failure) process.nextTick(wake, this.line)
    else this.line.connect()
  }

  /** A function joins it: the block stays open until `leave`. */
  join(): void {
    this.#arrive()
    this.#guests++
  }

  leave(): void {
    if (--this.#guests === 0 && this.state === 'draining') this.line.wake()
  }

  /** From now on it cannot commit. The first reason stands. */
  spoil(error: unknown, advice: string): void {
    this.#failure ??= { error, advice }
  }

  /** For work that failed without reaching the server. Once the function is done, nobody else would react. */
  spoilIfUnawaited(error: unknown): void {
    if (this.state === 'draining') this.spoil(error, 'Work that was not awaited failed before it was sent.')
  }

  /** The error for work that is done, but cannot stand because of `failure`. */
  aborted(): TransactionAborted {
    const advice = this.#failure?.advice ?? 'Its connection failed; run it again.'
    return new TransactionAborted(`The work was rolled back. ${advice}`, { cause: this.failure?.error })
  }

  /** Keeps the work, once what is pending has finished and no more has followed. */
  commit(): void {
    if (this.state !== 'open') return
    this.state = 'draining'
    if (this.#guests > 0 || !this.#isIdle()) this.#quietTurns = 2
    if (this.#child) this.#child.#owner.holdsUpParent?.()
    this.line.wake()
  }

  /** Undoes the work and refuses what is queued. With `abort`, the running statement is cancelled too. */
  rollBack(error: unknown, abort = false): void {
    if (this.state === 'closed' || this.state === 'committing') return
    if (this.state === 'queued') {
      if (this.parent) this.parent.#queue.remove(this.#place)
      return this.#close('rolled back', error)
    }
    const reason = (): unknown => (abort ? error : new TransactionClosed())
    if (this.accepts) {
      this.state = 'failing'
      this.#error = error
      this.line.driver = this
      this.#dismiss(reason)
    }
    // A cursor or a COPY would wait for its consumer for ever.
    if (abort || this.line.inFlight?.[0]?.streamer) this.line.interrupt(reason(), !this.parent)
    this.line.wake()
  }

  step(): void {
    if (this.state === 'failing') {
      this.state = 'rolling back'
      return this.undo(() => this.#close('rolled back', this.#error))
    }
    if (!this.accepts) return
    const next = this.#queue.first
    if (next instanceof Block) {
      this.#queue.shift()
      next.#start()
      this.#watchQueue()
    } else if (next) {
      this.#sendNext()
    } else if (this.state === 'draining' && this.#guests === 0) {
      // Even with nothing pending, let this tick's promises run: an ORM's query starts a few of them late.
      const arrivals = this.#arrivals
      process.nextTick(() => this.#commitAfter(this.#quietTurns, arrivals))
    }
  }

  expire(now: number): boolean {
    if (!this.#child && !this.line.inFlight?.[0]?.streams) return false
    for (let next; (next = this.#queue.first) && this.session.isOverdue(next.since, now);) {
      const error = this.session.timeout(
        'inside its transaction, where an atomic, a stream or a borrowed connection has the turn',
      )
      this.spoilIfUnawaited(error)
      this.#queue.shift()
      refuse(next, error)
    }
    return this.#queue.size > 0
  }

  #isIdle(): boolean {
    return this.#queue.size === 0 && !this.#child && !this.line.inFlight
  }

  /** Notes new work, and tells whether the connection is free for it. */
  #arrive(): boolean {
    this.#arrivals++
    if (this.state === 'draining') this.#quietTurns = 2
    if (this.#isIdle()) return true
    // Callers that overlap may be answered together, and one may be about to go on when the other ends.
    this.#quietTurns ||= 1
    return false
  }

  #watchQueue(): void {
    if (this.#queue.size > 0 && (this.#child || this.line.inFlight?.[0]?.streams)) {
      this.session.runtime.clock.watch(this)
    }
  }

  #start(): void {
    const { parent } = this
    if (parent?.failure) return this.#close('rolled back', parent.aborted())
    this.state = 'open'
    this.line.driver = this
    if (parent) parent.#child = this
    this.begin()
    if (parent?.state === 'draining') this.#owner.holdsUpParent?.()
    this.#owner.started()
  }

  #sendNext(): void {
    const { line } = this
    const { failure, link } = line
    if (!failure && !link) return line.connect()
    const first = this.#queue.shift() as Statement
    if (failure) {
      first.reject(failure.error)
      return line.wake()
    }
    if (first instanceof Marker) return this.#mark(first)

    const statements = [first]
    // In a failed transaction each statement needs an exchange of its own to get its own error.
    if (link!.batches && link!.status !== 'failed' && !first.streams) {
      for (let next; statements.length < BATCH_SIZE && isPlain((next = this.#queue.first));) {
        statements.push(next)
        this.#queue.shift()
      }
    }
    line.send(statements, this.shielded || first.streams, () => this.#answered(statements))
    this.#watchQueue()
  }

  #mark(marker: Marker): void {
    const answer = (): void => {
      const { failure, link } = this.line
      if (failure) marker.record('error', failure.error)
      else if (link) marker.record('result')
      this.#answered([marker])
      this.line.wake()
    }
    if (marker.flushes) this.line.send([], false, answer)
    else answer()
  }

  #answered(statements: Statement[]): void {
    if (this.line.link?.status === 'failed') {
      const culprit = statements.findLast(({ answer }) => answer === 'error')
      const advice =
        'A statement failed and its error was caught. To carry on after one, run it in db.atomic().'
      if (culprit) this.spoil(culprit.outcome, advice)
    }
    for (const statement of statements) if (statement.answer !== 'none') statement.settle()
    for (let index = statements.length - 1; index >= 0; index--) {
      const skipped = statements[index]!
      if (skipped.answer !== 'none') break
      if (this.accepts) this.#queue.unshift(skipped)
      else skipped.fail(new TransactionClosed())
    }
  }

  #commitAfter(turns: number, arrivals: number): void {
    if (this.state !== 'draining' || arrivals !== this.#arrivals) return
    if (turns > 0) return void setImmediate(() => this.#commitAfter(turns - 1, arrivals))
    if (this.failure) return this.rollBack(this.aborted())
    this.state = 'committing'
    this.keep((outcome, error) => this.#close(outcome, error))
  }

  /** Ends everything inside it without a word to the server: its own rollback undoes them all. */
  #dismiss(reason: () => unknown): void {
    const chain: Block[] = [this]
    for (let inner = this.#child; inner; inner = inner.#child) chain.push(inner)
    for (const block of chain.reverse()) {
      block.#child = undefined
      const waiting = block.#queue.toArray()
      while (block.#queue.shift());
      if (block !== this) block.#close('rolled back', block.accepts ? reason() : block.#error)
      const error = waiting.length > 0 ? reason() : undefined
      for (const item of waiting) refuse(item, error)
    }
  }

  #close(outcome: Outcome, error: unknown): void {
    if (this.state === 'closed') return
    const { parent, line } = this
    this.state = 'closed'
    this.outcome = outcome
    this.#error = undefined
    this.session.runtime.clock.forget(this)
    if (line.driver === this) line.driver = parent
    if (parent && parent.#child === this) parent.#child = undefined
    this.announceEnd(error)
    this.#owner.ended(outcome, error)
    if (parent?.accepts && line.driver === parent) line.wake()
  }
}

function wake(line: Line): void {
  line.wake()
}

function refuse(item: Statement | Block, error: unknown): void {
  if (item instanceof Block) item.rollBack(error)
  else item.fail(error)
}

function isPlain(item: Statement | Block | undefined): item is Statement {
  return item instanceof Statement && !(item instanceof Marker) && !item.streams
}
