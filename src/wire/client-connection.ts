import { logPool } from '../diagnostics.js'
import { codeOf } from '../errors.js'
import { nextTick, startWatchdog, type Timer } from '../timers.js'
import { BATCH_SIZE, canBatch, isOurControl } from './batch.js'
import { Canceller } from './canceller.js'
import { PATIENCE_MILLIS, type Connection, type Watcher } from './connection.js'
import { corkIfOthersAreBusy } from './corking.js'
import { Exchange, type ExchangeHost } from './exchange.js'
import { refuseHiddenControl } from './hidden-control.js'
import { defectOf, protocolOf, type Client, type Protocol, type SocketFactory } from './pg-private.js'
import { PreparedCache } from './prepared-cache.js'
import { asksForReadOnly, showsStandby } from './standby.js'
import { Statement } from './statement.js'
import { inferStatus, statusOf, type Status } from './status.js'

/** A longer batch gives the server work enough that it should start at once. */
const MOST_STATEMENTS_CORKED = 4

let lastId = 0

/** Ids rise, so every connection that exists now has this one or a lower one. */
export function newestConnectionId(): number {
  return lastId
}

/**
 * The connection of one client of a source. It lives as long as the client, across checkouts. It cuts each
 * `send` into exchanges, and runs them one after another.
 */
export class ClientConnection implements Connection, ExchangeHost {
  readonly id = ++lastId
  readonly client: Client
  readonly batches: boolean
  status: Status
  lost: Error | undefined
  watcher: Watcher | undefined
  /** Whether its server has turned out to take no writes. */
  demoted = false
  /** By the wall clock, which also runs while a serverless function is frozen. */
  lastUsed = 0
  checkedOut = false
  prepares = false

  readonly #protocol: Protocol | undefined
  readonly #canceller: Canceller
  #cache: PreparedCache | undefined
  #lastText = ''

  // These two tell of the transaction that is open.
  #ranCallersStatement = false
  #askedForReadOnly = false

  // The rest belong to the `send` that is under way.
  #done: (() => void) | undefined
  #statements: Statement[] = []
  /** The index of the first statement that has not been sent. */
  #next = 0
  #exchange: Exchange | undefined
  #mayStartOver = false
  #interrupted: { reason: unknown } | undefined
  #watchdog: Timer | undefined

  constructor(client: Client, socketFactory?: SocketFactory) {
    this.client = client
    this.lost = defectOf(client)
    this.#protocol = this.lost ? undefined : protocolOf(client)
    this.batches = this.#protocol !== undefined && !client.pipeline
    this.#canceller = new Canceller({ client, socketFactory }, PATIENCE_MILLIS, (delivered) =>
      this.#cancelled(delivered),
    )
    this.status = statusOf(client.getTransactionStatus?.())

    // These stay for the client's life: a killed one reports its error twice, maybe after its return.
    client.on?.('error', (error) => this.destroy(error as Error))
    client.on?.('notice', (message) => this.#hear('notice', message))
    client.on?.('notification', (message) => this.#hear('notification', message))
    this.#protocol
      ?.prependListener('readyForQuery', ({ status }: { status: string }) => (this.status = statusOf(status)))
      .prependListener('errorMessage', () => this.#exchange?.errorReported())
      .on('bindComplete', () => this.#exchange?.bindCompleted())
  }

  /** The server holds its answers back until a batch has ended, so we cannot tell how far it has got. */
  get latestTexts(): string[] {
    return this.#exchange?.statements.map(({ text }) => text) ?? [this.#lastText]
  }

  /** Asks a client that does not show the server's messages, since others may have used it meanwhile. */
  refreshStatus(): void {
    const letter = this.#protocol ? undefined : this.client.getTransactionStatus?.()
    if (letter) this.status = statusOf(letter)
  }

  send(statements: Statement[], done: () => void, promptly = false): void {
    this.#statements = statements
    this.#done = done
    this.#next = 0
    this.#mayStartOver = this.status === 'idle'
    if (this.#mayStartOver) this.#askedForReadOnly = this.#ranCallersStatement = false
    if (promptly) this.expectAnswer()
    if (this.#obstacleTo(statements[0]!)) nextTick(() => this.#proceed())
    else this.#startExchange()
  }

  interrupt(reason: unknown, cancel: boolean): void {
    if (!this.#done || this.lost) return
    this.expectAnswer()
    if (!cancel) return
    this.#interrupted = { reason }
    this.#canceller.start()
    this.#exchange?.current.streamer?.interrupt(reason)
  }

  expectAnswer(): void {
    this.#watchdog ??= startWatchdog(() => {
      this.destroy(new Error(`The connection was closed after ${PATIENCE_MILLIS} ms without an answer`))
    }, PATIENCE_MILLIS)
  }

  destroy(reason: Error): void {
    if (this.lost) return
    this.lost = reason
    logPool('connection %d closed (%s)', this.id, codeOf(reason) ?? reason.name)
    const exchange = this.#exchange
    // The server notices a closed socket only when it next writes to it, so its statement is cancelled too.
    if (exchange) this.#canceller.once()
    else this.#protocol?.end()
    this.#protocol?.stream.destroy()
    this.watcher?.lost(reason)
    // Let `pg` report first: a fatal error from the server says more than the closed socket does.
    if (exchange) nextTick(() => exchange.abandon(reason))
    else if (this.#done) nextTick(() => this.#proceed())
  }

  exchangeEnded(exchange: Exchange): void {
    const { statements, failure, current } = exchange
    this.#exchange = undefined
    this.#lastText = current.text
    this.#canceller.stop()
    const { ours, scan } = statements.at(-1)!
    this.#ranCallersStatement ||= !ours && !scan.setsModes && !(scan.hasControl && scan.commands.length === 1)
    if (!this.#protocol) this.status = inferStatus(this.status, current)
    if (failure && showsStandby(failure.error, this.#askedForReadOnly)) this.demoted = true
    if (exchange.stale && this.#canStartOver(current)) this.#startOver()
    else if (failure) this.#next = this.#statements.length
    this.#proceed()
  }

  /** Starts the next exchange, or ends the `send`. Nothing is sent while a cancel request is under way. */
  #proceed(): void {
    if (!this.#done || this.#exchange || (this.#canceller.underWay && !this.lost)) return
    const first = this.#statements[this.#next]
    if (first) {
      const obstacle = this.#obstacleTo(first)
      if (!obstacle) return this.#startExchange()
      first.record('error', obstacle.reason)
    }
    // An interruption may have come while no exchange was under way.
    this.#canceller.stop()
    const done = this.#done
    this.#done = this.#interrupted = undefined
    this.#statements = []
    this.#watchdog?.clear()
    this.#watchdog = undefined
    done()
  }

  /** Why the statement cannot be sent, if so. */
  #obstacleTo(statement: Statement): { reason: unknown } | undefined {
    const reason = this.lost ?? refuseHiddenControl(this.client, statement)
    return reason ? { reason } : this.#interrupted
  }

  #startExchange(): void {
    const statements = this.#takeForOneExchange()
    const first = statements[0]!
    const exchange = (this.#exchange = new Exchange(this, statements))
    // Alone and without values, a caller's statement goes as `pg` sends it: as a simple query.
    const simple = statements.length === 1 && !first.encoded?.length && !isOurControl(first)
    if (!this.batches || simple || !canBatch(first, this.client)) return exchange.sendThroughClient()
    // We promise that a transaction's first statement never fails on a stale prepared copy, and keep that
    // by sending BEGIN and the statement again. If BEGIN went in an earlier `send`, that cannot be done, so
    // the first statement then goes unprepared.
    const prepares = this.prepares && (this.#mayStartOver || this.#ranCallersStatement)
    // What has a watchdog, such as a rollback, is timed from now and so must leave now.
    if (!this.#watchdog && statements.length <= MOST_STATEMENTS_CORKED)
      corkIfOthersAreBusy(this.#protocol!.stream, this.id)
    exchange.sendAsBatch(prepares ? (this.#cache ??= new PreparedCache()) : undefined)
  }

  #takeForOneExchange(): Statement[] {
    const all = this.#statements
    const start = this.#next
    let end = start + 1
    if (this.batches && end < all.length && canBatch(all[start]!, this.client)) {
      while (end < all.length && end - start < BATCH_SIZE && this.#joins(all[end]!, start, end)) end++
    }
    this.#next = end
    const taken = end - start === all.length ? all : all.slice(start, end)
    this.#askedForReadOnly ||= taken.some(asksForReadOnly)
    return taken
  }

  /** Whether the statement can share a batch with those from `start` up to `end`. */
  #joins(statement: Statement, start: number, end: number): boolean {
    if (!canBatch(statement, this.client) || this.#obstacleTo(statement)) return false
    const name = statement.config?.name
    if (!name) return true
    const clashes = ({ config, text }: Statement): boolean => config?.name === name && text !== statement.text
    return !this.#statements.slice(start, end).some(clashes)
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

  #hear(event: 'notice' | 'notification', message: unknown): void {
    const listener = this.#exchange?.current.listener ?? this.watcher?.heard
    listener?.(event, message)
  }
}
