import { once } from 'node:events'
import type http from 'node:http'
import type { AddressInfo } from 'node:net'
import type { Readable } from 'node:stream'
import { cleanup } from '../support/cleanup.js'
import { type RequestOptions, start } from './client.js'

/** One request, in words that each framework turns into its own idiom. */
export interface Exchange {
  req: any
  res: http.ServerResponse
  body: any
  status(code: number): void
  header(name: string, value: string): void
  /** An object as JSON, a string as text, or nothing. */
  send(body?: unknown): void
  redirect(url: string): void
  stream(source: Readable): void
  /** Takes the response out of the framework's hands. */
  raw(): http.ServerResponse
  /** Hands an error to the framework, and lets the handler go on. Only where the framework has such a way. */
  report?(error: Error): void
}

export type Connect = (req: any, res: any, next: (error?: unknown) => void) => void

/** A link in the chain before the handler. The function of `runAs` gets Node's request. */
export type Link =
  | Connect
  | { runAs(req: any): unknown }
  | { session: object | undefined }
  /** Given the app, it returns a Koa middleware or registers a Fastify plugin. */
  | { native(app: any): any }

export interface App {
  db: Database
  session?: any
  /** Given, the handler is transactional with these options. */
  transaction?: any
  /**
   * Middleware before the session, between it and the transaction, and inside that. The framework must go on in
   * the very context in which a middleware calls `next`.
   */
  first?: Link[]
  before?: Link[]
  inside?: Connect[]
  handler(x: Exchange): unknown
  /** Without it, the framework's default error handling answers. */
  onError?(error: any, x: Exchange): unknown
}

/** What the shared suites need of a framework. */
export interface Framework {
  name: string
  /** Whose middleware it takes as a `native` link, if anyone's. */
  family?: 'koa' | 'fastify'
  /** True if its handlers have no `req` and `res` of Node's. The cases that need them are skipped. */
  lacksNodeResponse?: boolean
  /** True if it only has wrappers, so that there is no `next` and no `runAs` of the library's. */
  lacksMiddleware?: boolean
  /** Serves `app` until the test ends. `errors` collects what reaches the error handlers. */
  serve(t: any, app: App): Promise<{ errors: any[] } & Awaited<ReturnType<typeof listen>>>
}

/** The options of a test that needs Node's `req` and `res`. */
export const needsNodeResponse = ({ lacksNodeResponse }: Framework) => ({
  skip: lacksNodeResponse && "the framework has no response of Node's",
})

/** Listens on loopback until the test ends. */
export async function listen(t: any, server: http.Server) {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  cleanup(t, () => {
    server.closeAllConnections()
    server.close()
  })
  const { port } = server.address() as AddressInfo
  return {
    port,
    start: (options?: RequestOptions) => start(port, options).send(),
    request: (options?: RequestOptions) => start(port, options).send().reply,
  }
}
