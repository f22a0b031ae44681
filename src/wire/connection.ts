import { logPool } from '../diagnostics.js'
import { codeOf, isServerError } from '../errors.js'
import { Batch, BATCH_SIZE, canBatch, isOurControl, type Exchange } from './batch.js'
import { Canceller } from './canceller.js'
import { isReadTimeout, protocolOf, type Client, type Protocol } from './driver.js'
import { PreparedCache } from './prepared-cache.js'
import { asksForReadOnly, REFUSED_WRITE } from './read-only.js'
import { sendSingle } from './single.js'
import { Statement, type Listener } from './statement.js'
import { inferStatus, isFatal, statusOf, type Status } from './status.js'

export type { Status }

/** A checked-out connection, as the scopes see it. */
export interface Link {
  readonly id: number
  readonly client: Client
  readonly status: Status
  /** Why it can no longer be used. */
  readonly lost: Error | undefined
  /** The `prepare` option of the Database that has it now. Several may share one source. */
  prepares?: boolean
  /** Whether statements that are sent together share one write. */
  readonly batches: boolean
  /** Hears notices, notifications and the loss of the link, until the connection goes back. */
  watcher: Watcher | undefined
  /**
   * Runs the statements in order, up to the first that the server refuses, and records each answer.
   * One call at a time. `done` is never called synchronously. With `promptly`, a server that does not
   * answer within a few seconds loses the connection.
   */
  send(statements: Statement[], done: () => void, promptly?: boolean): void
  /** Brings the current `send` to an end: by a cancel request, or failing that by closing the link. */
  interrupt(reason: unknown, cancel: boolean): void
  destroy(reason: Error): void
}

export interface Watcher {
  readonly heard: Listener
  lost(error: Error): void
}

/** How long the server gets to answer a ping, a rollback or a cancel. */
export const PATIENCE_MILLIS = 3000

let lastId = 0

/** Ids rise, so every connection that exists now has this one or a lower one. */
export function newestConnectionId(): number {
  return lastId
}

/** One client of a source and what is sent on it. It lives as long as the client, across checkouts. */
export class Connection implements Link, Exchange {
  readonly id = ++lastId
  readonly client: Client
  readonly batches: boolean
  status: Status
  lost: Error | undefined
  watcher: Watcher | undefined
  /** Whether it refused a write that nobody had asked it to refuse. */
  demoted = false
  /** By the wall clock, which also runs while a serverless function is frozen. */
  lastUsed = 0
  checkedOut = false
  prepares = false

  readonly #protocol: Protocol | undefined
  readonly #canceller: Canceller
  #cache: PreparedCache | undefined
  // Since its transaction began.
  #ranCallers = false
  #askedForReadOnly = false
  #watchdog: NodeJS.Timeout | undefined

  // One `send`. `#exchange` holds the statements that the server is answering now.
  #done: (() => void) | undefined
  #statements: Statement[] = []
  #next = 0
  #exchange: Statement[] | undefined
  #batch: Batch | undefined
  #mayStartOver = false
  #interrupted: { reason: unknown } | undefined

  constructor(client: Client) {
    this.client = client
    this.#protocol = protocolOf(client)
    this.batches = this.#protocol !== undefined && !client.pipeline
    this.#canceller = new Canceller(client, PATIENCE_MILLIS, (delivered) => this.#cancelled(delivered))
    this.status = statusOf(client.getTransactionStatus?.())

    // These stay for the client's life: a killed one reports its error twice, maybe after its return.
    client.on?.('error', (error) => this.destroy(error as Error))
    client.on?.('notice', (message) => this.#hear('notice', message))
    client.on?.('notification', (message) => this.#hear('notification', message))
    this.#protocol?.prependListener('readyForQuery', ({ status }: { status: string }) => {
      this.status = statusOf(status)
    })
  }

  send(statements: Statement[], done: () => void, promptly = false): void {
    this.#statements = statements
    this.#done = done
    this.#next = 0
    this.#mayStartOver = this.status === 'idle'
    if (this.#mayStartOver) this.#askedForReadOnly = this.#ranCallers = false
    if (promptly) this.#startWatchdog()
    if (this.lost) process.nextTick(() => this.#proceed())
    else this.#proceed()
  }

  interrupt(reason: unknown, cancel: boolean): void {
    if (!this.#done || this.lost) return
    this.#startWatchdog()
    if (!cancel) return
    this.#interrupted = { reason }
    this.#canceller.start()
    this.#exchange?.[0]!.streamer?.interrupt(reason)
  }

  destroy(reason: Error): void {
    if (this.lost) return
    this.lost = reason
    logPool('connection %d closed (%s)', this.id, codeOf(reason) ?? reason.name)
    const exchange = this.#exchange
    // The server notices a closed socket only when it next writes to it.
    if (exchange) this.#canceller.once()
    else this.#protocol?.end()
    this.#protocol?.stream.destroy()
    this.watcher?.lost(reason)
    // Let `pg` report first: a fatal error from the server says more than the closed socket does.
    if (exchange) process.nextTick(() => this.#abandon(exchange, reason))
    else if (this.#done) process.nextTick(() => this.#proceed())
  }

  /** The end of an exchange, as far as `pg` is concerned. */
  finished(error?: unknown): void {
    const exchange = this.#exchange
    if (!exchange) return
    if (error === undefined) return this.#answered(exchange, false)
    const culprit = this.#batch?.current ?? exchange[0]!
    if (culprit.answer !== 'error') culprit.record('error', error)
    if (codeOf(error) === REFUSED_WRITE && !this.#askedForReadOnly) this.demoted = true

    if (isReadTimeout(error) || (!this.#protocol && isFatal(error))) this.destroy(error as Error)
    if (this.#protocol && isServerError(error) && !this.lost) {
      // The status comes after the error. If the error was fatal the link closes instead.
      this.#protocol.once('readyForQuery', () => this.#answered(exchange, true))
    } else {
      this.#answered(exchange, true)
    }
  }

  /** Starts the next exchange, or ends the `send`. Nothing is sent while a cancel request is under way. */
  #proceed(): void {
    if (!this.#done || this.#exchange || (this.#canceller.underWay && !this.lost)) return
    const first = this.#statements[this.#next]
    if (first && !this.lost && !this.#interrupted) return this.#startExchange(first)

    first?.record('error', this.lost ?? this.#interrupted!.reason)
    const done = this.#done
    this.#done = this.#interrupted = undefined
    this.#statements = []
    if (this.#watchdog) clearTimeout(this.#watchdog)
    this.#watchdog = undefined
    done()
  }

  #startExchange(first: Statement): void {
    const exchange = (this.#exchange = this.#takeExchange())
    // Alone and without values, a caller's statement goes as `pg` sends it: as a simple query.
    const simple = exchange.length === 1 && !first.encoded?.length && !isOurControl(first)
    if (this.batches && !simple && canBatch(first, this.#protocol!)) {
      // A transaction's first statement must not fail on a stale plan. After a BEGIN that went ahead
      // alone it could not start over, so it goes unprepared.
      const prepares = this.prepares && (this.#mayStartOver || this.#ranCallers)
      this.#batch = new Batch(
        exchange,
        this.client,
        prepares ? (this.#cache ??= new PreparedCache()) : undefined,
        this,
      )
      this.client.query(this.#batch)
    } else {
      sendSingle(this.client, first, {
        finished: (error) => this.#exchange === exchange && this.finished(error),
      })
    }
  }

  #takeExchange(): Statement[] {
    const all = this.#statements
    const start = this.#next
    let end = start + 1
    if (this.batches && end < all.length && canBatch(all[start]!, this.#protocol!)) {
      while (end < all.length && end - start < BATCH_SIZE && this.#joins(all[end]!, start, end)) end++
    }
    this.#next = end
    const exchange = end - start === all.length ? all : all.slice(start, end)
    for (const statement of exchange) if (asksForReadOnly(statement)) this.#askedForReadOnly = true
    return exchange
  }

  #joins(statement: Statement, start: number, end: number): boolean {
    if (!canBatch(statement, this.#protocol!)) return false
    const name = statement.config?.name
    const clashes = (other: Statement): boolean =>
      other.config?.name === name && other.text !== statement.text
    return !name || !this.#statements.slice(start, end).some(clashes)
  }

  #answered(exchange: Statement[], failed: boolean): void {
    if (this.#exchange !== exchange) return
    const batch = this.#batch
    this.#exchange = this.#batch = undefined
    this.#canceller.stop()
    const { ours, scan } = exchange.at(-1)!
    this.#ranCallers ||= !ours && !scan.setsModes && !(scan.hasControl && scan.commands.length === 1)
    if (!this.#protocol) this.status = inferStatus(this.status, exchange[0]!)
    if (batch?.stale && this.#canStartOver(batch.current)) this.#startOver()
    else if (failed) this.#next = this.#statements.length
    this.#proceed()
  }

  #abandon(exchange: Statement[], reason: Error): void {
    if (this.#exchange !== exchange) return
    const culprit = this.#batch?.current ?? exchange[0]!
    if (culprit.answer !== 'error') culprit.record('error', reason)
    this.#answered(exchange, true)
  }

  /** A stale plan can be mended unseen while nothing of the caller's has run in this transaction. */
  #canStartOver(stale: Statement): boolean {
    const before = this.#statements.slice(0, this.#statements.indexOf(stale))
    return this.#mayStartOver && !this.lost && !this.#interrupted && before.every(({ ours }) => ours)
  }

  #startOver(): void {
    this.#mayStartOver = false
    for (const statement of this.#statements) statement.record('none')
    if (this.status !== 'idle') this.#statements = [Statement.control('ROLLBACK'), ...this.#statements]
    this.#next = 0
  }

  #cancelled(delivered: boolean): void {
    if (delivered) this.#proceed()
    else this.destroy(new Error('The connection was closed, because a cancel request did not get through'))
  }

  #startWatchdog(): void {
    this.#watchdog ??= setTimeout(() => {
      this.destroy(new Error(`The connection was closed after ${PATIENCE_MILLIS} ms without an answer`))
    }, PATIENCE_MILLIS)
  }

  #hear(event: 'notice' | 'notification', message: unknown): void {
    const running = this.#batch?.current ?? this.#exchange?.[0]
    const listener = running?.listener ?? this.watcher?.heard
    listener?.(event, message)
  }
}
