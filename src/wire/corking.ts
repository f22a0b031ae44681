import type { Socket } from 'node:net'
import { nextTurn, now } from '../timers.js'

/*
 * Sending on a socket is the dearest step of a small statement, and it costs less when several connections
 * send one after another than when each sends between two stretches of JavaScript. So while several are busy,
 * their sockets stay corked until the event loop has read all the answers that have come.
 *
 * That pays only while the loop comes round quickly. If the application keeps it busy, the server would stand
 * idle meanwhile. After a long wait, sockets are therefore left alone for many times as long.
 */

/** Two connections that send within this time count as busy together. */
const TOGETHER_MILLIS = 1
const LONG_WAIT_MILLIS = 2
const REST_FACTOR = 10
const LONGEST_REST_MILLIS = 1000

let corked: Socket[] = []
let corkedAt = 0
let restUntil = 0
let lastSender = 0
let lastSentAt = 0

/** Call it just before the connection with this id sends something small. */
export function corkIfOthersAreBusy(socket: Socket, connectionId: number): void {
  if (corked.length === 0) {
    const time = now()
    const together = connectionId !== lastSender && time - lastSentAt < TOGETHER_MILLIS
    lastSender = connectionId
    lastSentAt = time
    if (!together || time < restUntil) return
    corkedAt = time
  }
  // What `pg`'s option `stream` gives need not be a whole socket.
  if (typeof socket.cork !== 'function') return
  socket.cork()
  if (corked.push(socket) === 1) nextTurn(uncorkAll)
}

function uncorkAll(): void {
  const time = now()
  const waited = time - corkedAt
  if (waited > LONG_WAIT_MILLIS) restUntil = time + Math.min(REST_FACTOR * waited, LONGEST_REST_MILLIS)
  const sockets = corked
  corked = []
  for (const socket of sockets) socket.uncork()
  lastSentAt = now()
}
