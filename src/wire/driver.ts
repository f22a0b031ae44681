import type { EventEmitter } from 'node:events'
import type { Socket } from 'node:net'
import type { ConnectionOptions } from 'node:tls'
import type pg from 'pg'

/** `pg`'s protocol-level connection, as a Submittable is handed it. */
export interface Protocol extends EventEmitter {
  readonly stream: Socket
  readonly parsedStatements: Record<string, string | undefined>
  parse(message: { name: string; text: string }): void
  describe(message: { type: 'S' }): void
  sync(): void
  end(): void
}

/**
 * What we use of a source's client. Only `query` is certain: `connection` is missing on `pg-native`,
 * and a custom connection may have nothing else.
 */
export interface Client {
  query(...args: unknown[]): unknown
  on?(event: string, listener: (value: unknown) => void): unknown
  getTransactionStatus?(): string | null
  readonly connection?: Protocol
  readonly native?: { cancel(callback: (error?: Error) => void): void }
  readonly pipeline?: boolean
  readonly binary?: boolean
  readonly _types?: pg.CustomTypesConfig
  readonly host?: string
  readonly port?: number
  readonly ssl?: boolean | ConnectionOptions
  readonly sslNegotiation?: string
  readonly processID?: number
  readonly secretKey?: number
}

export function protocolOf(client: Client): Protocol | undefined {
  return typeof client.connection?.parse === 'function' ? client.connection : undefined
}

/** Whether it is one of `pg`'s own, JavaScript or native. */
export function isPgClient(client: Client): boolean {
  return protocolOf(client) !== undefined || client.native !== undefined
}

/** Whether `pg` gave up on a statement after `query_timeout`. The server is still running it. */
export function isReadTimeout(error: unknown): boolean {
  return error instanceof Error && error.message === 'Query read timeout'
}
