import { channel, subscribe, unsubscribe } from 'node:diagnostics_channel'
import type { Request, Response } from 'express'
import type { DiagnosticsEvents } from 'pg-ambient'
import { config } from './config.js'
import { openEvents, sendEvent } from './events.js'
import { noiseMode, noiseSwitched } from './noise.js'

type Event = Pick<DiagnosticsEvents['session'], 'id' | 'parent'> &
  Partial<DiagnosticsEvents['session'] & DiagnosticsEvents['connection']>

const MAX_BACKLOG_BYTES = 1_000_000
/** The sessions behind `live`. Twenty polls a second would push every request off the page. */
const BACKGROUND: unknown[] = ['change poller', 'change pruner', 'live query']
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
    else sendEvent(res, { type, at: performance.now(), ...fields })
  }

  function forward(name: string | symbol, listener: (message: unknown) => void): void {
    subscribe(name, listener)
    res.once('close', () => unsubscribe(name, listener))
  }

  openEvents(res)
  send('hello', { poolSize: config.poolSize, cap: config.maxConcurrency })
  send('noise', { mode: noiseMode() })
  forward(noiseSwitched.name, (mode) => send('noise', { mode }))
  forward(notices.name, (text) => send('notice', { text }))
  for (const kind of ['session', 'wait', 'connection']) {
    for (const type of [`${kind}:start`, `${kind}:end`]) {
      forward(`pg-ambient:${type}`, (event) => {
        const summary = summarise(event as Event)
        if (!BACKGROUND.includes(summary.name)) send(type, summary)
      })
    }
  }
}

function summarise(event: Event): { name: string | undefined } & Record<string, unknown> {
  let session: Event = event
  while (session.parent) session = session.parent
  return {
    id: event.id,
    request: session.id,
    name: event.session ?? event.name,
    connection: event.connection,
  }
}
