import type { DiagnosticsEvents } from '../diagnostics.js'
import { TransactionAborted, TransactionClosed } from '../errors.js'
import { Queue, type Place } from '../queue.js'
import type { Context } from '../session/als-context.js'
import type { FrozenIdentity } from '../session/identity.js'
import type { Scope } from '../session/scope.js'
import type { Session } from '../session/session.js'
import type { Waiter, WaitQueue } from '../session/wait-clock.js'
import { nextTick, now } from '../timers.js'
import { BATCH_SIZE } from '../wire/batch.js'
import { Statement } from '../wire/statement.js'
import type { Ended, Outcome } from './outcome.js'
import type { Pump, Stepper } from './pump.js'
import { QuietPeriod } from './quiet-period.js'
import type { TransactionConnection } from './transaction-connection.js'

/** Whoever opened a block. Its calls may come synchronously, and in any async context. */
export interface Opener {
  /** The block's turn has come. */
  started(): void
  /** Called once, also for a block that never started. */
  readonly ended: Ended
  /** The parent has nothing left to do but wait for this block. */
  holdsUpParent?(): void
}

/** A function to run after the transaction, depending on what became of the block that it was added in. */
export interface Hook {
  readonly when: 'afterCommit' | 'afterRollback'
  readonly block: Block
  /** Never rejects. */
  readonly run: () => Promise<void>
}

/** Waits for its turn as a statement does, but sends nothing. It is answered once there is a connection. */
export class EmptyStatement extends Statement {
  /** Whether to send the control statements that are owed. */
  readonly flushes: boolean

  constructor(flushes: boolean) {
    super('')
    this.flushes = flushes
  }
}

/**
 * A stretch of a transaction: the transaction itself, a savepoint, or a borrower's turn. Its statements and
 * its child blocks wait in one queue, and each gets its turn on the connection in the order of request.
 *
 *     queued -> open -> draining -> committing -> closed
 *                 \________\______> failing -> rolling back -> closed
 *
 * It is draining from when its function has fulfilled until the work that is pending has ended. It is
 * failing from when it is told to roll back until the running statement has ended.
 */
export abstract class Block implements Scope, Stepper, WaitQueue {
  readonly session: Session
  readonly context: Context<Scope>
  readonly transactionConnection: TransactionConnection
  readonly parent: Block | undefined
  /** The transaction that it is a part of, which may be itself. */
  readonly outermost: Block
  readonly depth: number
  /** Shared by the whole transaction. */
  readonly hooks: Hook[]
  state: 'queued' | 'open' | 'draining' | 'committing' | 'failing' | 'rolling back' | 'closed' = 'queued'
  outcome: Outcome | undefined
  event: DiagnosticsEvents['atomic'] | undefined
  placeOnClock: Place<WaitQueue> | undefined
  /** Whether it may be aborted while the transaction goes on. */
  shielded: boolean
  /** When it began to wait for its turn. */
  since = 0
  /** On the outermost block, the identity of code that `runAs` has put in another group. */
  regrouped: Context<FrozenIdentity> | undefined

  readonly #opener: Opener
  readonly #pump: Pump
  readonly #queue = new Queue<Statement | Block>()
  readonly #quiet = new QuietPeriod()
  #placeInParent: Place<Statement | Block> | undefined
  /** The child block that has the turn. */
  #child: Block | undefined
  /** How many nested `transaction` functions have joined it and are still running. */
  #joined = 0
  /** Why it can no longer commit, though it may go on. */
  #spoilt: { error: unknown; advice: string } | undefined
  /** Why it is rolling back. */
  #error: unknown

  constructor(connection: TransactionConnection, parent: Block | undefined, opener: Opener) {
    this.session = connection.scope.session
    this.context = connection.scope.context
    this.transactionConnection = connection
    this.parent = parent
    this.outermost = parent?.outermost ?? this
    this.depth = parent ? parent.depth + 1 : 0
    this.hooks = parent?.hooks ?? []
    this.shielded = parent?.shielded ?? false
    this.#opener = opener
    this.#pump = connection.pump
  }

  /** Its turn has come. */
  protected abstract begin(): void
  protected abstract keep(ended: Ended): void
  protected abstract undo(done: () => void): void
  protected abstract announceEnd(error: unknown): void

  get identity(): FrozenIdentity {
    return this.outermost.regrouped?.current ?? this.transactionConnection.scope.identity
  }

  /** Whether it takes new work. */
  get accepts(): boolean {
    return this.state === 'open' || this.state === 'draining'
  }

  /** The error that keeps it from committing, if any. */
  get failure(): { error: unknown } | undefined {
    return this.#spoilt ?? this.transactionConnection.failure
  }

  /** Behind a finite statement nobody times out. A child block or a stream may keep the turn for ever. */
  get hasWaiters(): boolean {
    return (
      this.#queue.size > 0 &&
      (this.#child !== undefined || this.transactionConnection.inFlight?.[0]?.streams === true)
    )
  }

  /** Starts now if the connection is free, and otherwise when its turn comes. */
  open(): void {
    const { parent } = this
    if (!parent) return this.#start()
    if (!parent.accepts) return this.#close('rolled back', new TransactionClosed())
    if (parent.#arrive()) return this.#start()
    this.since = now()
    this.#placeInParent = parent.#queue.push(this)
    parent.#watchQueue()
  }

  send(statement: Statement): void {
    if (!this.accepts) return statement.fail(new TransactionClosed())
    const { transactionConnection } = this
    const empty = statement instanceof EmptyStatement
    if (!empty) transactionConnection.noteStatement(statement)
    const first = this.#arrive()
    statement.since = now()
    this.#queue.push(statement)
    if (!first) return this.#watchQueue()
    // Waiting out this tick lets the statements that are issued together share one batch.
    if (transactionConnection.leased || transactionConnection.failure) nextTick(wake, this.#pump)
    else transactionConnection.connect(empty)
  }

  /** A function joins it: the block stays open until `leave`. */
  join(): void {
    this.#arrive()
    this.#joined++
  }

  leave(): void {
    if (--this.#joined === 0 && this.state === 'draining') this.#pump.wake()
  }

  /** From now on it cannot commit. The first reason stands. */
  spoil(error: unknown, advice: string): void {
    this.#spoilt ??= { error, advice }
  }

  /**
   * For work that failed without reaching the server. While the function runs, it gets that error and decides.
   * Once it has fulfilled it cannot, and the block would commit without the work.
   */
  spoilIfUnawaited(error: unknown): void {
    if (this.state === 'draining') this.spoil(error, 'Work that was not awaited failed before it was sent.')
  }

  /** The error for work that is done, but cannot stand because of `failure`. */
  aborted(): TransactionAborted {
    const advice = this.#spoilt?.advice ?? 'Its connection failed; run it again.'
    return new TransactionAborted(`The work was rolled back. ${advice}`, { cause: this.failure?.error })
  }

  /** Keeps the work, once what is pending has finished and no more has followed. */
  commit(): void {
    if (this.state !== 'open') return
    this.state = 'draining'
    if (this.#joined > 0 || !this.#isIdle()) this.#quiet.workOutlivedFunction()
    if (this.#child) this.#child.#opener.holdsUpParent?.()
    this.#pump.wake()
  }

  /** Undoes the work and refuses what is queued. With `abort`, the running statement is cancelled too. */
  rollBack(error: unknown, abort = false): void {
    if (this.state === 'closed' || this.state === 'committing') return
    if (this.state === 'queued') {
      if (this.parent) this.parent.#queue.remove(this.#placeInParent)
      return this.#close('rolled back', error)
    }
    const { transactionConnection } = this
    const reason = (): unknown => (abort ? error : new TransactionClosed())
    if (this.accepts) {
      this.state = 'failing'
      this.#error = error
      this.#pump.current = this
      this.#dismissAllInside(reason)
    }
    // A cursor or a COPY would wait for its consumer for ever.
    if (abort || transactionConnection.inFlight?.[0]?.streamer)
      transactionConnection.interrupt(reason(), !this.parent)
    this.#pump.wake()
  }

  /**
   * The pump calls this whenever nothing is in flight. A failing block undoes itself. Any other gives the turn to the
   * head of its queue, or with nothing left to do and its function fulfilled, waits out its quiet period and commits.
   */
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
      this.#sendNext(next)
    } else if (this.state === 'draining' && this.#joined === 0) {
      this.#quiet.wait(() => this.#finishDraining())
    }
  }

  waitersSince(time: number): Waiter[] {
    const timeOut = (item: Statement | Block): void => {
      if (this.#queue.first !== item) return
      const error = this.session.timeoutError(
        'inside its transaction, where an atomic, a stream or a borrowed connection has the turn',
      )
      this.spoilIfUnawaited(error)
      this.#queue.shift()
      refuse(item, error)
    }
    const overdue = this.#queue.leading(({ since }) => since <= time)
    return overdue.map((item) => ({ holder: this.transactionConnection, timeOut: () => timeOut(item) }))
  }

  #isIdle(): boolean {
    return this.#queue.size === 0 && !this.#child && !this.transactionConnection.inFlight
  }

  /** Notes new work, and tells whether the connection is free for it. */
  #arrive(): boolean {
    const idle = this.#isIdle()
    this.#quiet.workArrived()
    if (this.state === 'draining') this.#quiet.workOutlivedFunction()
    else if (!idle) this.#quiet.callersOverlapped()
    return idle
  }

  #watchQueue(): void {
    if (this.hasWaiters) this.session.resources.clock.watch(this)
  }

  #start(): void {
    const { parent } = this
    if (parent?.failure) return this.#close('rolled back', parent.aborted())
    this.state = 'open'
    this.#pump.current = this
    if (parent) parent.#child = this
    this.begin()
    if (parent?.state === 'draining') this.#opener.holdsUpParent?.()
    this.#opener.started()
  }

  #sendNext(first: Statement): void {
    const { transactionConnection } = this
    const { failure, leased } = transactionConnection
    if (!failure && !leased) return transactionConnection.connect(first instanceof EmptyStatement)
    this.#queue.shift()
    if (failure) {
      first.reject(failure.error)
      return this.#pump.wake()
    }
    if (first instanceof EmptyStatement) return this.#answerEmpty(first)

    const statements = [first]
    // In a failed transaction each statement needs an exchange of its own to get its own error.
    if (leased!.batches && leased!.status !== 'failed' && !first.streams) {
      for (let next; statements.length < BATCH_SIZE && joinsBatch((next = this.#queue.first));) {
        statements.push(next)
        this.#queue.shift()
      }
    }
    transactionConnection.send(statements, this.shielded || first.streams, () => this.#answered(statements))
    this.#watchQueue()
  }

  #answerEmpty(empty: EmptyStatement): void {
    const answer = (): void => {
      const { failure, leased } = this.transactionConnection
      if (failure) empty.record('error', failure.error)
      else if (leased) empty.record('result')
      this.#answered([empty])
      this.#pump.wake()
    }
    if (empty.flushes) this.transactionConnection.send([], false, answer)
    else answer()
  }

  /** Tells the callers their answers. Statements that the server skipped go back to the head of the queue. */
  #answered(statements: Statement[]): void {
    if (this.transactionConnection.leased?.status === 'failed') {
      const culprit = statements.findLast(({ answer }) => answer === 'error')
      const advice =
        'A statement failed and its error was caught. To carry on after one, run it in db.atomic().'
      if (culprit) this.spoil(culprit.reply, advice)
    }
    for (const statement of statements) if (statement.answer !== 'none') statement.settle()
    for (let index = statements.length - 1; index >= 0; index--) {
      const skipped = statements[index]!
      if (skipped.answer !== 'none') break
      if (this.accepts) this.#queue.unshift(skipped)
      else skipped.fail(new TransactionClosed())
    }
  }

  #finishDraining(): void {
    if (this.state !== 'draining') return
    if (this.failure) return this.rollBack(this.aborted())
    this.state = 'committing'
    this.keep((outcome, error) => this.#close(outcome, error))
  }

  /** Ends everything inside it without a word to the server: its own rollback undoes them all. */
  #dismissAllInside(reason: () => unknown): void {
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
    const { parent } = this
    const pump = this.#pump
    this.state = 'closed'
    this.outcome = outcome
    this.#error = undefined
    this.session.resources.clock.forget(this)
    if (pump.current === this) pump.current = parent
    if (parent && parent.#child === this) parent.#child = undefined
    this.announceEnd(error)
    this.#opener.ended(outcome, error)
    if (parent?.accepts && pump.current === parent) pump.wake()
  }
}

function wake(pump: Pump): void {
  pump.wake()
}

function refuse(item: Statement | Block, error: unknown): void {
  if (item instanceof Block) item.rollBack(error)
  else item.fail(error)
}

/** Whether it can share a batch with the statement before it. */
function joinsBatch(item: Statement | Block | undefined): item is Statement {
  return item instanceof Statement && !(item instanceof EmptyStatement) && !item.streams
}
