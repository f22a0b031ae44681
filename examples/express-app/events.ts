import type { Response } from 'express'

/** Starts a stream of server-sent events. */
export function openEvents(res: Response): void {
  res.writeHead(200, { 'Content-Type': 'text/event-stream', 'Cache-Control': 'no-store' })
}

/** JSON has no raw line break, so no text in `data` can end the event. False: the client is behind. */
export function sendEvent(res: Response, data: unknown): boolean {
  return res.write(`data: ${JSON.stringify(data)}\n\n`)
}
