import http from 'node:http'
import { gunzipSync } from 'node:zlib'

export interface Reply {
  status: number
  message: string
  headers: http.IncomingHttpHeaders
  text: string
  /** False when the connection broke before the end of the body. */
  complete: boolean
  reusedSocket: boolean
}

export type RequestOptions = http.RequestOptions & { body?: string | Buffer }

/** Starts a request to a test's own server. `reply` has status 0 if no response ever began. */
export function start(port: number, { body, ...options }: RequestOptions = {}) {
  const request = http.request({ host: '127.0.0.1', port, method: 'POST', agent: false, ...options })
  const chunks: Buffer[] = []
  const head = new Promise<http.IncomingMessage | undefined>((resolve) => {
    request.on('error', () => resolve(undefined))
    request.on('response', (response) => {
      response.on('data', (chunk) => chunks.push(chunk)).on('error', () => {})
      resolve(response)
    })
  })
  const reply = head.then(async (response): Promise<Reply> => {
    if (response && !response.closed) await new Promise((resolve) => response.on('close', resolve))
    const complete = response?.complete ?? false
    const bytes = Buffer.concat(chunks)
    return {
      status: response?.statusCode ?? 0,
      message: response?.statusMessage ?? '',
      headers: response?.headers ?? {},
      text: String(complete && response?.headers['content-encoding'] === 'gzip' ? gunzipSync(bytes) : bytes),
      complete,
      reusedSocket: request.reusedSocket,
    }
  })
  return {
    request,
    head,
    reply,
    received: () => String(Buffer.concat(chunks)),
    leave: () => void request.destroy(),
    send() {
      request.end(body)
      return this
    },
  }
}
