import net from 'node:net'
import tls from 'node:tls'
import type { Client } from './driver.js'

const CANCEL_REQUEST = 80877102
const SSL_REQUEST = 80877103

function message(...words: number[]): Buffer {
  const buffer = Buffer.alloc(4 + 4 * words.length)
  ;[buffer.length, ...words].forEach((word, index) => buffer.writeInt32BE(word | 0, 4 * index))
  return buffer
}

function secure(socket: net.Socket, client: Client): tls.TLSSocket {
  const host = client.host ?? 'localhost'
  const ssl = typeof client.ssl === 'object' ? client.ssl : {}
  return tls.connect({
    host,
    ...(net.isIP(host) === 0 && { servername: host }),
    ...ssl,
    key: ssl.key, // `pg` makes it non-enumerable
    ...(client.sslNegotiation === 'direct' && { ALPNProtocols: ['postgresql'] }),
    socket,
  })
}

/** The very server that the client talks to: its host name may resolve to several. */
function addressOf({ host = 'localhost', port = 5432, connection }: Client): net.NetConnectOpts {
  if (host.startsWith('/')) return { path: `${host}/.s.PGSQL.${port}` }
  return { host: connection?.stream.remoteAddress ?? host, port: connection?.stream.remotePort ?? port }
}

/** libpq's cancel blocks the event loop until the server answers, so first see that it does answer. */
function cancelNatively(client: Client, timeoutMillis: number, done: (delivered: boolean) => void): void {
  const socket = net.connect(addressOf(client))
  let reachable = false
  socket.write(message(SSL_REQUEST))
  socket.on('error', () => {}) // 'close' follows
  socket.setTimeout(timeoutMillis, () => socket.destroy())
  socket.once('data', () => {
    reachable = true
    socket.destroy()
  })
  socket.once('close', () => (reachable ? client.native!.cancel((error) => done(!error)) : done(false)))
}

/**
 * Asks the server, over a socket of its own, to cancel what `client` is running. `done(true)` means that
 * the server has acted on the request, so it cannot hit a statement that is sent afterwards.
 */
export function sendCancel(client: Client, timeoutMillis: number, done: (delivered: boolean) => void): void {
  if (client.native) return cancelNatively(client, timeoutMillis, done)
  const { processID, secretKey } = client
  if (typeof processID !== 'number' || typeof secretKey !== 'number') return process.nextTick(done, true)

  const socket = net.connect(addressOf(client))
  let stream = socket
  let delivered = false
  const timer = setTimeout(() => {
    delivered = false
    socket.destroy()
  }, timeoutMillis)
  const send = (): void => {
    stream.write(message(CANCEL_REQUEST, processID, secretKey), (error) => (delivered = !error))
    stream.resume()
  }
  const sendSecurely = (): void => {
    try {
      stream = secure(socket, client)
    } catch {
      return void socket.destroy()
    }
    stream.once('secureConnect', send).on('error', () => socket.destroy())
  }

  socket.on('error', () => {}) // 'close' follows
  socket.once('close', () => {
    clearTimeout(timer)
    done(delivered)
  })
  socket.once('connect', () => {
    if (!client.ssl) return send()
    if (client.sslNegotiation === 'direct') return sendSecurely()
    socket.write(message(SSL_REQUEST))
    socket.once('data', (answer) => (answer.toString() === 'S' ? sendSecurely() : socket.destroy()))
  })
}
