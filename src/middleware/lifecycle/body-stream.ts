import type { Readable } from 'node:stream'
import { capture } from '../../session/als-context.js'

/** Whether a body is produced while it is being sent. */
export function isStreamed(body: unknown): boolean {
  return isNodeStream(body) || webStreamOf(body) !== undefined
}

/**
 * Makes a streamed body produce its chunks in the current scope, whoever reads it, and tells `onRead` of each
 * read. Returns the body to send in its place, which for anything but a web stream is the same one.
 */
export function scopeBody(body: unknown, onRead?: () => void): unknown {
  if (!isStreamed(body)) return body
  const inScope = capture()
  if (isNodeStream(body) && typeof body.read === 'function') {
    const read = body.read.bind(body)
    body.read = (size): unknown => {
      onRead?.()
      return inScope((): unknown => read(size))
    }
  }
  const reader = webStreamOf(body)?.getReader()
  if (!reader) return body
  return new ReadableStream(
    {
      async pull(controller): Promise<void> {
        onRead?.()
        const { done, value } = await inScope(() => reader.read())
        if (done) controller.close()
        else controller.enqueue(value)
      },
      cancel: (reason: unknown) => inScope(() => reader.cancel(reason)),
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
