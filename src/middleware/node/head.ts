import type { OutgoingHttpHeader, ServerResponse } from 'node:http'

/** A response's status line and headers at one moment. */
export interface Head {
  readonly status: number
  readonly message: string
  readonly headers: readonly (readonly [name: string, value: OutgoingHttpHeader])[]
}

/** HTTP/2 has no status message and warns when it is touched. */
function hasStatusMessage(res: ServerResponse): boolean {
  return !('stream' in res)
}

/** Cookie libraries add to a header's list in place. */
function copyOf(value: OutgoingHttpHeader): OutgoingHttpHeader {
  return Array.isArray(value) ? [...value] : value
}

/** Copies the head that `res` would send now. */
export function readHead(res: ServerResponse): Head {
  const names = (res as { getRawHeaderNames?(): string[] }).getRawHeaderNames?.() ?? res.getHeaderNames()
  return {
    status: res.statusCode,
    message: hasStatusMessage(res) ? res.statusMessage : '',
    headers: names.map((name) => [name, copyOf(res.getHeader(name) ?? '')]),
  }
}

/** Makes `head` the head that `res` will send. */
export function restoreHead(res: ServerResponse, head: Head): void {
  const kept = new Set(head.headers.map(([name]) => name.toLowerCase()))
  for (const name of res.getHeaderNames()) if (!kept.has(name)) res.removeHeader(name)
  for (const [name, value] of head.headers) res.setHeader(name, copyOf(value))
  setStatus(res, head.status, head.message)
}

/** Sets the status line. With no message, Node sends the status's usual one. */
export function setStatus(res: ServerResponse, status: number, message = ''): void {
  res.statusCode = status
  if (hasStatusMessage(res)) res.statusMessage = message
}

/** Stores the arguments of a `writeHead` call on `res`, and sends nothing. */
export function storeHead(res: ServerResponse, [status, second, third]: unknown[]): void {
  res.statusCode = status as number
  if (typeof second === 'string') setStatus(res, res.statusCode, second)
  const headers = typeof second === 'string' ? third : (third ?? second)
  if (!Array.isArray(headers)) {
    for (const [name, value] of Object.entries(headers ?? {})) res.setHeader(name, value as string)
    return
  }
  // A list of names and values, flat or in pairs, in which a name may repeat.
  const list = (Array.isArray(headers[0]) ? headers.flat() : headers) as string[]
  for (let i = 0; i < list.length; i += 2) res.removeHeader(list[i] as string)
  for (let i = 0; i < list.length; i += 2) res.appendHeader(list[i] as string, list[i + 1] as string)
}
