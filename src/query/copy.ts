import { Readable, Writable } from 'node:stream'
import copyStreams from 'pg-copy-streams'
import { borrow } from '../atomic/borrow.js'
import { Statement } from '../pool/statement.js'
import { tokenize } from '../scanner/tokens.js'
import { capture } from '../session/als-context.js'
import type { BorrowedClient } from '../session/borrowed-client.js'
import type { Runtime } from '../session/runtime.js'
import type { Query } from './query.js'

type Done = (error?: Error | null) => void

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
  if (scan.commands.length === 1 && scan.hasCopy && outline.toLowerCase().includes(` ${direction} `))
    return text
  throw new TypeError(`${where}: the statement must be a single COPY ... ${direction.toUpperCase()}`)
}

/** Borrows for `stream`, which fails if that does and whose listeners run in the current scope. */
function connect(runtime: Runtime, stream: Readable | Writable, use: (client: BorrowedClient) => void): void {
  const inScope = capture()
  const emit = stream.emit.bind(stream) as (...args: unknown[]) => boolean
  stream.emit = (...args: unknown[]): boolean => inScope(() => emit(...args))
  runtime
    .inScope((scope) => borrow(scope, 'shared'))
    .then(
      (client) => (stream.destroyed ? client.release() : use(client)),
      (error) => stream.destroy(error as Error),
    )
}

/** Finishes only once the rows are stored. It hands on one chunk at a time, which is safe after an error. */
export function copyFrom(runtime: Runtime, query: Query): Writable & { readonly rowCount: number } {
  const inner = copyStreams.from(copyText('copyFrom', query, 'from stdin'))
  let client: BorrowedClient | undefined
  let failed = false
  const stream = new Writable({
    write: (chunk: Buffer, _encoding, done) => void inner.write(chunk, (error) => error ?? done()),
    writev: (chunks, done) =>
      void inner.write(Buffer.concat(chunks.map(({ chunk }) => chunk as Buffer)), (error) => error ?? done()),
    final(done: Done): void {
      inner.once('finish', done).end()
    },
    destroy(error, done): void {
      // Not the caller's error: its message would go to the server's log.
      if (client && !failed && !inner.writableFinished) inner.destroy(new Error('the stream was destroyed'))
      client?.release()
      done(error)
    },
  })
  inner.on('error', (error) => {
    failed = true
    stream.destroy(error)
  })
  inner.once('finish', () => client!.release())
  connect(runtime, stream, (borrowed) => (client = borrowed).query(inner))
  return withRowCount(stream, inner)
}

/** Ends only once the server has confirmed the statement. */
export function copyTo(runtime: Runtime, query: Query): Readable & { readonly rowCount: number } {
  const inner = copyStreams.to(copyText('copyTo', query, 'to stdout'), { autoDestroy: false })
  let client: BorrowedClient | undefined
  let awaited = 2 // the last row and the confirmation, in either order
  const stream = new Readable({
    read: () => void inner.resume(),
    destroy(error, done): void {
      // Outside a transaction this closes the connection. Inside one, the rest has to be read and dropped.
      if (awaited > 0) client?.release(error ?? new Error('The COPY was abandoned'))
      inner.resume()
      done(error)
    },
  })
  const arrived = (): void => void (--awaited === 0 && stream.push(null))
  Object.assign(inner, {
    handleReadyForQuery(): void {
      client!.release()
      arrived()
    },
    // An abort destroys the Submittable. This one must read on, to see the server's answer to the cancel.
    destroy: (reason: Error) => stream.destroy(reason),
  })
  inner.on('data', (chunk: Buffer) => stream.destroyed || stream.push(chunk) || inner.pause())
  inner.once('end', arrived).on('error', (error) => {
    Object.assign(inner, { connection: null })
    client!.release()
    stream.destroy(error)
  })
  connect(runtime, stream, (borrowed) => (client = borrowed).query(inner))
  return withRowCount(stream, inner)
}

function withRowCount<T>(stream: T, inner: { rowCount: number }): T & { readonly rowCount: number } {
  return Object.defineProperty(stream, 'rowCount', { get: () => inner.rowCount }) as T & { rowCount: number }
}
