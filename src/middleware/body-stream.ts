import type { Readable } from 'node:stream'
import type { Database } from '../types.js'
import { inCurrentScope } from './scope.js'

/** Whether a Koa body is produced while it is being sent. */
export function isStreamed(body: unknown): boolean {
  return isNodeStream(body) || webStreamOf(body) !== undefined
}

/**
 * Makes a streamed body produce its chunks in the current scope, whoever reads it. Returns the body to send
 * in its place, which for anything but a web stream is the same one.
 */
export function scopeBody(db: Database, body: unknown): unknown {
  if (isNodeStream(body) && typeof body.read === 'function')
    body.read = inCurrentScope(db, body.read.bind(body))
  const reader = webStreamOf(body)?.getReader()
  if (!reader) return body
  const read = inCurrentScope(db, () => reader.read())
  return new ReadableStream(
    {
      async pull(controller): Promise<void> {
        const { done, value } = await read()
        if (done) controller.close()
        else controller.enqueue(value)
      },
      cancel: inCurrentScope(db, (reason: unknown) => reader.cancel(reason)),
    },
    { highWaterMark: 0 },
  )
}

function isNodeStream(body: unknown): body is Readable {
  return typeof (body as Partial<Readable> | null | undefined)?.pipe === 'function'
}

function webStreamOf(body: unknown): ReadableStream<unknown> | undefined {
  if (body instanceof ReadableStream) return body
  return body instanceof Response ? (body.body ?? undefined) : undefined
}
