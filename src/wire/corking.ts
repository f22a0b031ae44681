import type { Socket } from 'node:net'
import { idleMillis, nextTurn, now } from '../timers.js'

/*
 * Sending on a socket is the dearest step of a small statement, and it costs less when several connections
 * send one after another than when each sends between two stretches of JavaScript. So while several are busy,
 * their sockets stay corked until the event loop has read all the answers that have come.
 *
 * The wait is a cost too, so sockets are left alone in two cases:
 *
 * - The loop is mostly idle, as with a distant server. Then the round trips set the pace, and not the CPU.
 * - The application makes the loop's turns long, and the server would stand idle meanwhile. After a long wait,
 *   corking rests for many times as long.
 */

/** Two connections that send within this time count as busy together. */
const TOGETHER_MILLIS = 1
/** How often the loop's idle time is looked at, and the share above which it is mostly idle. */
const SAMPLE_MILLIS = 20
const MOST_IDLE = 2 / 3
const LONG_WAIT_MILLIS = 2
const REST_FACTOR = 10
const LONGEST_REST_MILLIS = 1000

let corked: Socket[] = []
let corkedAt = 0
let restUntil = 0
let lastSender = 0
let lastSentAt = 0
let sample = { time: 0, idle: 0, busy: false }

/** Call it just before the connection with this id sends something small. */
export function corkIfOthersAreBusy(socket: Socket, connectionId: number): void {
  if (corked.length === 0) {
    const time = now()
    const together = connectionId !== lastSender && time - lastSentAt < TOGETHER_MILLIS
    lastSender = connectionId
    lastSentAt = time
    if (!together || time < restUntil || !isLoopBusy(time)) return
    corkedAt = time
  }
  // What `pg`'s option `stream` gives need not be a whole socket.
  if (typeof socket.cork !== 'function') return
  socket.cork()
  if (corked.push(socket) === 1) nextTurn(uncorkAll)
}

function isLoopBusy(time: number): boolean {
  if (time - sample.time >= SAMPLE_MILLIS) {
    const idle = idleMillis()
    sample = { time, idle, busy: idle - sample.idle < MOST_IDLE * (time - sample.time) }
  }
  return sample.busy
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
