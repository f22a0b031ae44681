import { channel, subscribe, unsubscribe } from 'node:diagnostics_channel'
import type { Request, Response } from 'express'
import type { DiagnosticsEvents } from 'pg-ambient'
import { config } from './config.js'

type Event = Pick<DiagnosticsEvents['session'], 'id' | 'parent'> &
  Partial<DiagnosticsEvents['session'] & DiagnosticsEvents['connection']>

const MAX_BACKLOG_BYTES = 1_000_000
const notices = channel('bank:notice')

/** Tells whoever has the home page open. A real bank would send a receipt. */
export function announce(text: string): void {
  notices.publish(text)
}

/** Streams the library's diagnostics as server-sent events. With no page open, nothing is subscribed. */
export function streamActivity(_req: Request, res: Response): void {
  function send(type: string, fields: object): void {
    // A page that cannot keep up is dropped, and connects again by itself.
    if (res.writableLength > MAX_BACKLOG_BYTES) res.destroy()
    else res.write(`data: ${JSON.stringify({ type, at: performance.now(), ...fields })}\n\n`)
  }

  function forward(name: string | symbol, listener: (message: unknown) => void): void {
    subscribe(name, listener)
    res.once('close', () => unsubscribe(name, listener))
  }

  res.writeHead(200, { 'Content-Type': 'text/event-stream', 'Cache-Control': 'no-store' })
  send('hello', { poolSize: config.poolSize, cap: config.maxConcurrency })
  forward(notices.name, (text) => send('notice', { text }))
  for (const kind of ['session', 'wait', 'connection']) {
    for (const type of [`${kind}:start`, `${kind}:end`]) {
      forward(`pg-ambient:${type}`, (event) => send(type, summarise(event as Event)))
    }
  }
}

function summarise(event: Event): object {
  let session: Event = event
  while (session.parent) session = session.parent
  return {
    id: event.id,
    request: session.id,
    name: event.session ?? event.name,
    connection: event.connection,
  }
}
