import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { Stream } from 'node:stream'

/** A chunk starts with its size in hexadecimal, so every client refuses this. */
const NOT_A_CHUNK = '!\r\n'

/** One listener per socket serves all the responses queued on it, however many a client pipelines. */
const queuedResponses = new WeakMap<Socket, Set<() => void>>()

/** Whether nothing more can reach the client. */
export function isClosed(req: IncomingMessage, res: ServerResponse): boolean {
  return res.destroyed || req.socket?.destroyed
}

/** Calls `listener` once the response is closed, complete or not: at once if it already is. */
export function onClose(req: IncomingMessage, res: ServerResponse, listener: () => void): void {
  if (isClosed(req, res)) return listener()
  res.once('close', listener)
  if (res.socket !== null) return
  // A pipelined response hears nothing from its socket until its turn comes.
  const queued = queuedOn(req.socket).add(listener)
  res.once('socket', () => queued.delete(listener))
}

function queuedOn(socket: Socket): Set<() => void> {
  const known = queuedResponses.get(socket)
  if (known) return known
  const queued = new Set<() => void>()
  queuedResponses.set(socket, queued)
  socket.once('close', () => queued.forEach((listener) => listener()))
  return queued
}

/** Why a response that closed early was given up: the error it was destroyed with, or an `AbortError`. */
export function closeReason(res: ServerResponse): Error {
  return (
    res.errored ?? new DOMException('The connection closed before the response was complete', 'AbortError')
  )
}

/** Ends a response whose headers are out in such a way that the client cannot take it for complete. */
export function breakOff(req: IncomingMessage, res: ServerResponse, error: Error): void {
  // Without an error, an HTTP/2 stream is reset with the code for "no error".
  if (req.httpVersionMajor >= 2) return void res.destroy(error)
  const { socket } = res
  if (socket && !((socket as unknown) instanceof Stream)) {
    // An adapter such as serverless-http has only a dummy for a socket, and waits for `finish` or `error`.
    if (res.listenerCount('error') > 0) res.emit('error', error)
  } else if (res.chunkedEncoding) {
    // Where the connection was to close anyway, `fetch` takes a close or a reset for the end of the body.
    const wasToClose = !res.shouldKeepAlive || /close/i.test(String(res.getHeader('connection')))
    if (wasToClose && socket?.writable) sendNow(socket, NOT_A_CHUNK)
  } else if (!res.hasHeader('content-length')) {
    // Such a body ends where the connection does, so an orderly close would complete it.
    try {
      socket?.resetAndDestroy()
    } catch {
      // Only plain TCP can be reset. TLS shows the cut by its missing close_notify.
    }
  }
  res.destroy()
}

/** A response corks its socket until the next tick, and `destroy` drops whatever is corked. */
function sendNow(socket: Socket, text: string): void {
  socket.write(text)
  for (let corks = socket.writableCorked; corks > 0; corks--) socket.uncork()
}
