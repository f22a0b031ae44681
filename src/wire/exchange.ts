import { codeOf } from '../errors.js'
import { nextTick } from '../timers.js'
import { Batch } from './batch.js'
import {
  activeQueryOf,
  isReadTimeout,
  protocolOf,
  readsInPages,
  resultOf,
  type Client,
  type PgQuery,
  type Protocol,
} from './pg-private.js'
import type { PreparedCache } from './prepared-cache.js'
import { sendSingle } from './single.js'
import type { Statement } from './statement.js'
import { isFatal, isInterruption, type Status } from './status.js'

/** What an exchange needs of the connection that it runs on. */
export interface ExchangeHost {
  readonly client: Client
  readonly status: Status
  readonly lost: Error | undefined
  destroy(reason: Error): void
  /** Closes the connection unless the server answers within a few seconds. */
  expectAnswer(): void
  exchangeEnded(exchange: Exchange): void
}

/** A SQLSTATE by which the server refuses a statement, rather than saying that it cannot tell. */
const REFUSAL = /^(?!08|40003)[0-9A-Z]{5}$/
/** The server closed the connection because it sat idle, so it ran nothing that was sent afterwards. */
const CLOSED_WHILE_IDLE = /^(25P03|57P05)$/

/**
 * What is sent to the server at once, and the answer to it. An exchange ends once, in one of four ways:
 *
 * 1. The server answers every statement, and says that it is ready for more.
 * 2. The server reports an error. The exchange goes on until the server is ready, because only that
 *    message gives the transaction's status.
 * 3. The client reports an error, and no more will be heard: `pg` refused the statement or a type parser
 *    threw, or the client is one that does not show the server's messages.
 * 4. The connection is lost, and `abandon` is called.
 *
 * An error goes to the statement that the server was answering, unless that one is already committed.
 */
export class Exchange {
  readonly statements: Statement[]
  /** The first error, if there was any. */
  failure: { error: unknown } | undefined

  readonly #host: ExchangeHost
  readonly #protocol: Protocol | undefined
  #state: 'running' | 'awaiting ready' | 'over' = 'running'
  #batch: Batch | undefined
  #serverReportedError = false
  #commandsCompleted = 0
  #onCommandComplete: (() => void) | undefined

  constructor(host: ExchangeHost, statements: Statement[]) {
    this.#host = host
    this.#protocol = protocolOf(host.client)
    this.statements = statements
    for (const statement of statements) statement.sent = true
  }

  /** The statement that the server is answering. */
  get current(): Statement {
    return this.#batch?.current ?? this.statements[0]!
  }

  /** Whether `current` failed, without running, because its prepared copy was out of date. */
  get stale(): boolean {
    return this.#batch?.stale ?? false
  }

  /** Sends all the statements at once. */
  sendAsBatch(cache: PreparedCache | undefined): void {
    const { client } = this.#host
    this.#batch = new Batch(this.statements, client, cache, (error) => this.#clientFinished(error))
    client.query(this.#batch)
  }

  /** Sends the only statement as `pg` would. */
  sendThroughClient(): void {
    // V8 puts a function that is assigned straight to a property in its old generation. From there it would
    // keep the rows alive until a full collection.
    const listener = (): void => this.#commandCompleted()
    this.#protocol?.on('commandComplete', (this.#onCommandComplete = listener))
    sendSingle(this.#host.client, this.current, (error) => this.#clientFinished(error))
  }

  /** The server's BindComplete message has come. */
  bindCompleted(): void {
    if (this.#batch) this.#batch.bound++
  }

  /** The server's ErrorResponse message has come, and `pg` is about to read it. */
  errorReported(): void {
    this.#serverReportedError = true
    if (this.#batch) return
    const { streamer, scan } = this.current
    this.#syncIfOwed(activeQueryOf(this.#host.client))
    // A stream, or a COPY that `pg` refuses to feed, may never send the Sync that the server now waits for.
    if (streamer || scan.hasCopy) this.#host.expectAnswer()
  }

  abandon(reason: Error): void {
    if (this.#state === 'over') return
    this.#fail(reason)
    this.#end()
  }

  /** The server's CommandComplete message has come, and `pg` has read it. */
  #commandCompleted(): void {
    const statement = this.current
    if (++this.#commandsCompleted !== statement.scan.commands.length || !this.#isCommitted(statement)) return
    const result = statement.streamer ? {} : resultOf(activeQueryOf(this.#host.client))
    if (!result) return
    statement.recordCommitted(result)
    if (statement.streamer) statement.streamer.committed = true
  }

  /** `pg` is done with the statements. After an error the server may still be answering. */
  #clientFinished(error: unknown): void {
    if (this.#state !== 'running') return
    if (error === undefined) return this.#end()
    this.#fail(error)
    if (isReadTimeout(error) || (!this.#protocol && isFatal(error))) this.#host.destroy(error as Error)
    if (!this.#serverReportedError || this.#host.lost) return this.#end()
    // After a fatal error the connection closes instead.
    this.#state = 'awaiting ready'
    this.#protocol!.once('readyForQuery', () => this.#end())
  }

  #fail(error: unknown): void {
    this.failure ??= { error }
    if (this.current.answer !== 'error') this.current.record('error', error)
  }

  #end(): void {
    if (this.#state === 'over') return
    this.#state = 'over'
    if (this.#onCommandComplete) this.#protocol!.off('commandComplete', this.#onCommandComplete)
    if (this.failure) this.current.mayHaveRun = this.#leavesDoubt(this.failure.error)
    this.#host.exchangeEnded(this)
  }

  #leavesDoubt(error: unknown): boolean {
    const code = codeOf(error) ?? ''
    if (CLOSED_WHILE_IDLE.test(code)) return false
    if (this.#host.lost || !REFUSAL.test(code)) return true
    // The error may have followed the last CommandComplete, which a client without a protocol does not show.
    return (!this.#protocol || this.#commandsCompleted > 0) && isInterruption(error)
  }

  /** Outside a transaction, the server commits a simple query before it sends the last CommandComplete. */
  #isCommitted(statement: Statement): boolean {
    const { text, scan, encoded, config, streamer } = statement
    // Whether a semicolon after a backslash ends a command depends on `standard_conforming_strings`.
    if (text.includes('\\') && text.includes(';')) return false
    if (statement.commits) return !streamer
    const extended = encoded?.length || config?.name || config?.rows || config?.queryMode
    const simple = streamer ? scan.hasCopy : !extended
    return simple && !scan.hasControl && this.#host.status === 'idle'
  }

  /** With its `rows` option, `pg` sends no Sync after an error, and the server would wait for ever. */
  #syncIfOwed(query: PgQuery | undefined): void {
    if (!readsInPages(query) || this.#commandsCompleted > 0) return
    const protocol = this.#protocol!
    const written = protocol.stream.bytesWritten
    nextTick(() => {
      // A later version of `pg` may have sent it by now, and a second one would answer the next exchange.
      if (this.#state === 'awaiting ready' && protocol.stream.bytesWritten === written) protocol.sync()
    })
  }
}
