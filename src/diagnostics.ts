import { channel, type Channel } from 'node:diagnostics_channel'
import createDebug, { type Debugger } from 'debug'
import { AmbientError, causesOf, codeOf, isError, isServerError } from './errors.js'

/** What every event has. The same object is published at the start and at the end. */
interface BaseEvent {
  /** Unique in the process. */
  readonly id: number
  /** The event of the session, transaction, atomic or statement that this one happens in. */
  readonly parent: BaseEvent | undefined
  /** Set at the end, if it failed. */
  error?: unknown
}

interface SessionEvent extends BaseEvent {
  readonly name: string
  /** The group that the session began in, if any. */
  readonly group?: string | undefined
}

interface InSessionEvent extends BaseEvent {
  /** The name of the session. */
  readonly session: string
  /** The group of the identity that the work is done for, if any. */
  readonly group?: string | undefined
}

interface ConnectionEvent extends InSessionEvent {
  /** Tells the connections of this process apart. */
  readonly connection: number
}

interface StatementEvent extends InSessionEvent {
  /** The SQL. Parameter values are never published. */
  readonly text: string
  /** Set at the end: the rows returned or changed, where PostgreSQL reports that. */
  rowCount?: number | null
}

interface BlockEvent extends InSessionEvent {
  /** The name of the wrapped function, or an empty string. */
  readonly name: string
  /** Set at the end. An atomic that is `'committed'` still depends on its transaction. */
  outcome?: 'committed' | 'rolled back' | 'unknown'
}

/**
 * The messages on the channels `pg-ambient:<kind>:start` and `pg-ambient:<kind>:end`, by kind.
 * Subscribe with `node:diagnostics_channel`.
 */
export interface DiagnosticsEvents {
  /** From a session's start until it has ended and its last work is done. */
  session: SessionEvent
  /** From asking for a connection until it is granted or refused. */
  wait: InSessionEvent
  /** While a session holds a connection. */
  connection: ConnectionEvent
  /** From the call until its result or error. */
  statement: StatementEvent
  /** One attempt at an outermost transaction. */
  transaction: BlockEvent
  /** One savepoint. */
  atomic: BlockEvent
}

export type TraceEvent = BaseEvent

let lastId = 0

/** One kind of event, told to the diagnostics channels and to the debug log. Check `on` before `start`. */
class Trace<Event extends BaseEvent> {
  readonly #started: Channel
  readonly #ended: Channel
  readonly #log: Debugger
  readonly #describe: (event: Event) => string

  constructor(kind: keyof DiagnosticsEvents, describe: (event: Event) => string) {
    this.#started = channel(`pg-ambient:${kind}:start`)
    this.#ended = channel(`pg-ambient:${kind}:end`)
    this.#log = createDebug(`pg-ambient:${kind}`)
    this.#describe = describe
  }

  get on(): boolean {
    return this.#started.hasSubscribers || this.#ended.hasSubscribers || this.#log.enabled
  }

  start(fields: Omit<Event, 'id'>): Event {
    const event = { id: ++lastId, ...fields } as Event
    this.#started.publish(event)
    if (this.#log.enabled) {
      const parent = event.parent ? ` in #${event.parent.id}` : ''
      this.#log('#%d start%s: %s', event.id, parent, this.#describe(event))
    }
    return event
  }

  end(event: Event, error?: unknown): void {
    if (error !== undefined) event.error = error
    this.#ended.publish(event)
    if (this.#log.enabled) {
      // An error's message may quote a parameter value.
      const failure = error === undefined ? '' : ` (${codeOf(error) ?? nameOf(error)})`
      this.#log('#%d end: %s%s', event.id, this.#describe(event), failure)
    }
  }
}

function nameOf(error: unknown): string {
  return isError(error) ? error.name : typeof error
}

function describeBlock({ session, name, outcome }: BlockEvent): string {
  return `${name || 'anonymous'} of "${session}"${outcome ? `, ${outcome}` : ''}`
}

export const trace = {
  session: new Trace<SessionEvent>('session', ({ name }) => `"${name}"`),
  wait: new Trace<InSessionEvent>('wait', ({ session }) => `for a connection, by "${session}"`),
  connection: new Trace<ConnectionEvent>(
    'connection',
    ({ connection, session }) => `connection ${connection} held by "${session}"`,
  ),
  // Only the first word, since a literal in the text may be a password.
  statement: new Trace<StatementEvent>(
    'statement',
    ({ text, session }) => `${/^\s*([a-z]+)/i.exec(text)?.[1] ?? 'statement'} of "${session}"`,
  ),
  transaction: new Trace<BlockEvent>('transaction', describeBlock),
  atomic: new Trace<BlockEvent>('atomic', describeBlock),
}

/** Logs what happens to connections between their events. */
export const logPool: (format: string, ...args: unknown[]) => void = createDebug('pg-ambient:pool')

/** SQLSTATE classes about the link, logins, resources and shutdown, whose messages quote no data. */
const QUOTES_NO_DATA = /^(08|28|53|57)/

/** The default `onError`. */
export function warn(error: unknown): void {
  let message = `A value of type ${typeof error} was thrown`
  const quoting = [...causesOf(error)].find(isServerError)
  if (
    quoting &&
    !(quoting === error && QUOTES_NO_DATA.test(quoting.code)) &&
    !(error instanceof AmbientError)
  ) {
    // An ORM's wrapper may quote the parameters even where PostgreSQL's own message does not.
    message = `${quoting === error ? '' : `${nameOf(error)}: `}PostgreSQL reported error ${quoting.code}`
  } else if (isError(error)) {
    message = `${error.name}: ${error.message}`
  }
  process.emitWarning(message, {
    type: 'PgAmbientWarning',
    code: codeOf(error),
    detail: 'This error had no caller to go to. Pass onError to createDatabase() to handle it.',
  })
}
