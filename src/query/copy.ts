import { Readable, Writable } from 'node:stream'
import copyStreams from 'pg-copy-streams'
import { Statement } from '../wire/statement.js'
import { tokenize } from '../scanner/tokens.js'
import type { Runtime } from '../session/runtime.js'
import { nextTurn, startTimer, type Timer } from '../timers.js'
import type { Query } from './query.js'
import { keepInScope } from './scoped-stream.js'
import { withClient, type Lent } from './with-client.js'

type Done = (error?: Error | null) => void
type Inner = (Readable | Writable) & { rowCount: number }

/** How long a server that is busy, or waits for a lock, gets to notice that its COPY was given up. */
const GIVE_UP_MILLIS = 1000

/** Any other statement would leave pg-copy-streams waiting, or make it throw in the socket's handler. */
function copyText(where: string, query: Query, direction: 'from stdin' | 'to stdout'): string {
  const { text, values, scan } = Statement.from(query)
  if (values?.length) throw new TypeError(`${where}: PostgreSQL takes no parameters in COPY`)
  let depth = 0
  let outline = ''
  for (const { kind, start, end } of tokenize(text)) {
    if (kind === 'symbol') depth += Number(text[start] === '(') - Number(text[start] === ')')
    else if (depth === 0 && kind !== 'comment')
      outline += kind === 'word' ? `${text.slice(start, end)} ` : '? '
  }
  const found = / (from|to) \S+/.exec(outline.toLowerCase())?.[0]
  if (scan.commands.length === 1 && scan.hasCopy && found === ` ${direction}`) return text
  throw new TypeError(`${where}: the statement must be a single COPY ... ${direction.toUpperCase()}`)
}

/**
 * Runs a pg-copy-streams stream, `inner`, on a borrowed connection, behind the stream that the caller has.
 * `inner` is never destroyed from outside: it has to see the server's last word, whatever the caller does.
 *
 *     borrowing -> copying -> over
 */
class Copy {
  state: 'borrowing' | 'copying' | 'over' = 'borrowing'
  #lent: Lent | undefined
  #timer: Timer | undefined

  /** Gives `outer`, whose listeners now run in the current scope. */
  start<T extends Readable | Writable>(runtime: Runtime, outer: T, inner: Inner): T & { rowCount: number } {
    const stream: Readable | Writable = outer
    keepInScope(runtime, stream)

    // This is how an abort reaches a Submittable.
    Object.assign(inner, { destroy: (reason: Error) => stream.destroy(reason) })
    const fail = (error: unknown): void => {
      this.end()
      stream.destroy(error as Error)
    }
    inner.on('error', fail)
    withClient(runtime, (lent) => {
      this.#lent = lent
      if (stream.destroyed) return this.end()
      this.state = 'copying'
      lent.client.query(inner)
    }).catch(fail)
    return Object.defineProperty(outer, 'rowCount', { get: () => inner.rowCount }) as T & { rowCount: number }
  }

  end(): void {
    this.state = 'over'
    this.#timer?.clear()
    this.#lent?.client.release()
  }

  /** Closes the connection unless the statement ends in time. A transaction's connection is left to it. */
  abandon(millis: number): void {
    if (this.state !== 'copying' || this.#lent!.inTransaction) return
    this.#timer = startTimer(() => this.#lent!.client.release(new Error('The COPY was abandoned')), millis)
  }
}

/** Finishes only once the rows are stored. It hands on one chunk at a time, which is safe after an error. */
export function copyFrom(runtime: Runtime, query: Query): Writable & { readonly rowCount: number } {
  const inner = copyStreams.from(copyText('copyFrom', query, 'from stdin'), { autoDestroy: false })
  const sendCopyFail = inner.destroy.bind(inner)
  const copy = new Copy()
  // Without the wait, a source that never blocks would keep timers, other requests and the server's
  // errors from being heard. What is written meanwhile goes out as one message.
  const write = (chunk: Buffer, done: Done): void =>
    void inner.write(chunk, (error) => error ?? nextTurn(done))
  const stream = new Writable({
    write: (chunk: Buffer, _encoding, done) => write(chunk, done),
    writev: (chunks, done) => write(Buffer.concat(chunks.map(({ chunk }) => chunk as Buffer)), done),
    final: (done) => void inner.once('finish', done).end(),
    destroy(error, done): void {
      // Not the caller's error: its message would go to the server's log.
      if (copy.state === 'copying' && !inner.writableEnded)
        sendCopyFail(new Error('the stream was destroyed'))
      copy.abandon(inner.writableEnded ? 0 : GIVE_UP_MILLIS)
      done(error)
    },
  })
  inner.once('finish', () => copy.end())
  return copy.start(runtime, stream, inner)
}

/** Ends only once the server has confirmed the statement. */
export function copyTo(runtime: Runtime, query: Query): Readable & { readonly rowCount: number } {
  const inner = copyStreams.to(copyText('copyTo', query, 'to stdout'), { autoDestroy: false })
  const copy = new Copy()
  const stream = new Readable({
    read: () => void inner.resume(),
    destroy(error, done): void {
      // The protocol has no way to stop it, so while the connection lasts the rest is read and dropped.
      copy.abandon(0)
      inner.resume()
      done(error)
    },
  })
  let awaited = 2 // the last row and the confirmation, in either order
  const arrived = (): void => void (--awaited === 0 && stream.push(null))
  Object.assign(inner, {
    handleReadyForQuery(): void {
      copy.end()
      arrived()
    },
  })
  inner.on('data', (chunk: Buffer) => stream.destroyed || stream.push(chunk) || inner.pause())
  // After an error it has dropped its buffers, and would throw if it read on from the socket.
  inner.once('end', arrived).on('error', () => Object.assign(inner, { connection: null }))
  return copy.start(runtime, stream, inner)
}
