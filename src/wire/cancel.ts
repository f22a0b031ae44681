import net from 'node:net'
import { nextTick, startWatchdog } from '../timers.js'
import {
  cancelKeyOf,
  connectLike,
  nativeOf,
  protocolOf,
  type Client,
  type SocketFactory,
} from './pg-private.js'

const CANCEL_REQUEST = 80877102
const SSL_REQUEST = 80877103

/** A client whose statement is to be cancelled, and the `stream` option that it was opened with. */
export interface CancelTarget {
  readonly client: Client
  readonly socketFactory: SocketFactory | undefined
}

function message(...words: number[]): Buffer {
  const buffer = Buffer.alloc(4 + 4 * words.length)
  ;[buffer.length, ...words].forEach((word, index) => buffer.writeInt32BE(word | 0, 4 * index))
  return buffer
}

/** Makes sockets to the very server that the client talks to, since its host name may resolve to several. */
function sameServer(client: Client): SocketFactory | undefined {
  const { remoteAddress: host, remotePort: port } = protocolOf(client)!.stream
  if (host === undefined || port === undefined) return undefined
  return () => {
    const socket = new net.Socket()
    const connect = socket.connect.bind(socket)
    return Object.assign(socket, { connect: () => connect({ host, port }) })
  }
}

/** libpq's cancel blocks the event loop until the server answers, so first see that it does answer. */
function cancelNatively(client: Client, timeoutMillis: number, done: (delivered: boolean) => void): void {
  const { host = 'localhost', port = 5432 } = client
  const socket = net.connect(host.startsWith('/') ? { path: `${host}/.s.PGSQL.${port}` } : { host, port })
  const watchdog = startWatchdog(() => socket.destroy(), timeoutMillis)
  let reachable = false
  socket.write(message(SSL_REQUEST))
  socket.on('error', () => {}) // A 'close' event follows.
  socket.once('data', () => {
    reachable = true
    socket.destroy()
  })
  socket.once('close', () => {
    watchdog.clear()
    if (reachable) nativeOf(client)!.cancel((error) => done(!error))
    else done(false)
  })
}

/**
 * Asks the server, over a second socket, to cancel what the client is running. `done(true)` means that
 * the server has acted on the request, so it cannot hit a statement that is sent afterwards.
 */
export function sendCancel(
  { client, socketFactory }: CancelTarget,
  timeoutMillis: number,
  done: (delivered: boolean) => void,
): void {
  if (nativeOf(client)) return cancelNatively(client, timeoutMillis, done)
  const key = protocolOf(client) && cancelKeyOf(client)
  if (!key) return nextTick(done, true)

  let written = false
  try {
    const protocol = connectLike(client, socketFactory ?? sameServer(client), ({ stream }) => {
      stream.write(message(CANCEL_REQUEST, ...key), (error) => (written = !error))
    })
    const watchdog = startWatchdog(() => {
      written = false
      protocol.stream.destroy()
    }, timeoutMillis)
    // The server closes the socket once it has acted on the request.
    protocol.once('end', () => {
      watchdog.clear()
      done(written)
    })
  } catch {
    // The application's `stream` function has thrown.
    nextTick(done, false)
  }
}
