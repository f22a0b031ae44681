// Loaded into the example's process. It watches from inside, and does what IPC messages ask: a Sample, or a stall.
import { subscribe } from 'node:diagnostics_channel'
import type { ServerResponse } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import type { DiagnosticsEvents } from 'pg-ambient'
import { db } from '../examples/express-app/db.js'

const counts = {
  sessions: 0,
  sessionsEnded: 0,
  sessionsCollected: 0,
  /** Connections that broke while a request held them. */
  connectionsLost: 0,
  /** Those that the library closed because it had waited too long for an answer. No fault delays an answer. */
  connectionsGivenUp: 0,
  /** Statements that somebody else cancelled. */
  statementsCancelled: 0,
  stalls: 0,
  longestStallMillis: 0,
  /** Requests whose client left before the response was ended. */
  clientsLeft: 0,
  /** The most connections that one session has held at once. */
  mostHeld: 0,
}

export type Sample = typeof counts & { heapBytes: number; pool: ReturnType<typeof db.stats> }

function on<Kind extends keyof DiagnosticsEvents>(
  kind: Kind,
  phase: 'start' | 'end',
  listener: (event: DiagnosticsEvents[Kind]) => void,
): void {
  subscribe(`pg-ambient:${kind}:${phase}`, (event) => listener(event as DiagnosticsEvents[Kind]))
}

// A session refers to its event, so the event cannot be collected before the session is.
const collected = new FinalizationRegistry(() => counts.sessionsCollected++)
on('session', 'start', (event) => {
  counts.sessions++
  collected.register(event, undefined)
})
on('session', 'end', () => counts.sessionsEnded++)

const held = new WeakMap<object, number>()
function countHeld(event: DiagnosticsEvents['connection'], change: number): void {
  let session = event.parent!
  while (session.parent) session = session.parent
  const count = (held.get(session) ?? 0) + change
  held.set(session, count)
  counts.mostHeld = Math.max(counts.mostHeld, count)
}
on('connection', 'start', (event) => countHeld(event, 1))
on('connection', 'end', (event) => {
  countHeld(event, -1)
  if (event.error) counts.connectionsLost++
  if (/without an answer/.test(String(event.error))) counts.connectionsGivenUp++
})

const stallsDue: number[] = []
on('statement', 'end', ({ error }) => {
  const code = String((error as { code?: unknown } | undefined)?.code)
  if (code === '57014') counts.statementsCancelled++
  // A refused promo code is rolled back to its savepoint. By the next turn that rollback has been sent.
  if (/^23...$/.test(code) && stallsDue.length > 0) setImmediate(stall, stallsDue.shift()!)
})

function stall(millis: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, millis)
  counts.stalls++
  counts.longestStallMillis = Math.max(counts.longestStallMillis, millis)
}

subscribe('http.server.request.start', (message) => {
  const { response } = message as { response: ServerResponse }
  response.once('close', () => {
    if (!response.writableEnded && !response.errored) counts.clientsLeft++
  })
})

/** Gives requests whose clients have left a while to finish, then collects what can be collected. */
async function sample(): Promise<Sample> {
  for (let waits = 0; waits < 100 && counts.sessionsEnded < counts.sessions; waits++) await sleep(50)
  // Node's cache of the Date header keeps the context of one request for up to a second.
  for (let passes = 0; passes < 2 || (passes < 12 && counts.sessionsCollected < counts.sessions); passes++) {
    gc!()
    await sleep(passes * 30)
  }
  return { ...counts, heapBytes: process.memoryUsage().heapUsed, pool: db.stats() }
}

process.on('message', (message: 'sample' | { stallMillis: number }) => {
  if (message === 'sample') void sample().then((answer) => process.send!(answer))
  else stallsDue.push(message.stallMillis)
})
process.channel!.unref()
