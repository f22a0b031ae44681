// Every use of a part of `pg` that its documentation does not promise is in this file. Other files use
// only the Submittable interface, and the `Protocol` that this file describes and checks.
import type { EventEmitter } from 'node:events'
import type { Socket } from 'node:net'
import pg from 'pg'
/** @internal */
import Result from 'pg/lib/result.js'
import utils from 'pg/lib/utils.js'

/** The events of a `Protocol` that we listen to, with what each brings. */
interface ProtocolEvents {
  connect: unknown
  sslconnect: unknown
  error: Error
  end: unknown
  parameterDescription: { dataTypeIDs: number[] }
  bindComplete: unknown
  commandComplete: unknown
  errorMessage: unknown
  readyForQuery: { status: string }
}

type ProtocolListener<Name extends keyof ProtocolEvents> = (message: ProtocolEvents[Name]) => void

/** `pg`'s protocol-level connection, as a Submittable is handed it. */
export interface Protocol extends EventEmitter {
  on<Name extends keyof ProtocolEvents>(name: Name, listener: ProtocolListener<Name>): this
  once<Name extends keyof ProtocolEvents>(name: Name, listener: ProtocolListener<Name>): this
  off<Name extends keyof ProtocolEvents>(name: Name, listener: ProtocolListener<Name>): this
  prependListener<Name extends keyof ProtocolEvents>(name: Name, listener: ProtocolListener<Name>): this
  readonly stream: Socket
  readonly parsedStatements: Record<string, string | undefined>
  connect(portOrPath: number | string, host?: string): void
  requestSsl(): void
  query(text: string): void
  parse(message: { name: string; text: string }): void
  describe(message: { type: 'S' }): void
  sync(): void
  end(): void
}

/** What we use of a source's client. Only `query` is certain: a custom connection may have nothing else. */
export interface Client {
  query(...args: unknown[]): unknown
  on?(event: string, listener: (value: unknown) => void): unknown
  getTransactionStatus?(): string | null
  readonly pipeline?: boolean
  readonly binary?: boolean
  readonly host?: string
  readonly port?: number
  readonly ssl?: unknown
}

/** The `stream` option of `pg`, as a function that makes a socket for each connection. */
export type SocketFactory = (config?: unknown) => unknown

/** The object in which `pg` collects the answer to one call of `query`. */
export interface PgQuery {
  readonly rows?: unknown
  readonly requiresPreparation?: () => boolean
  readonly _results?: unknown
  readonly _canceledDueToError?: unknown
}

interface PrivateClient extends Client {
  readonly connection?: Protocol
  readonly native?: { cancel(callback: (error?: Error) => void): void }
  readonly namedQueries?: Record<string, string | undefined>
  readonly readyForQuery?: boolean
  readonly activeQuery?: PgQuery | null
  readonly _activeQuery?: PgQuery | null
  readonly _hasActiveQuery?: () => unknown
  readonly _queryable?: boolean
  readonly _types?: pg.CustomTypesConfig
  readonly connectionParameters?: { query_timeout?: number }
  readonly sslNegotiation?: string
  readonly processID?: number
  readonly secretKey?: number
}

type PrivatePool = pg.Pool & { Client: typeof pg.Client; _clients?: pg.Client[]; _pulseQueue?(): void }

function lacks(parts: Record<string, unknown>): Error | undefined {
  const missing = Object.keys(parts).filter((name) => !parts[name])
  if (missing.length === 0) return undefined
  return new Error(
    `This version of pg lacks ${missing.join(', ')}, which pg-ambient needs. ` +
      'Install the newest pg-ambient, or go back to an earlier 8.x release of pg.',
  )
}

/* eslint-disable @typescript-eslint/unbound-method -- The methods are only checked for being there. */
const missingAtLoad = lacks({
  'utils.prepareValue': utils.prepareValue,
  'Result.addFields': Result.prototype.addFields,
  'Result.addCommandComplete': Result.prototype.addCommandComplete,
  'Result.parseRow': Result.prototype.parseRow,
})
if (missingAtLoad) throw missingAtLoad

/** Why one of `pg`'s JavaScript clients cannot be used, if so: it has closed, or lacks a part that we need. */
export function defectOf(client: PrivateClient): Error | undefined {
  const protocol = protocolOf(client)
  if (!protocol) return undefined
  if (client._queryable === false) return new Error('The connection was closed before it was first used')
  return lacks({
    'connection.stream': protocol.stream,
    'connection.parsedStatements': protocol.parsedStatements,
    'connection.describe': protocol.describe,
    'connection.sync': protocol.sync,
    'connection.requestSsl': protocol.requestSsl,
    'client._types': client._types,
  })
}
/* eslint-enable @typescript-eslint/unbound-method */

/** @internal Left out of the declarations, since `pg` has none for it. */
export { Result }

/** Serialises a parameter as `pg` does. */
export function encodeValue(value: unknown): string | Buffer | null {
  return utils.prepareValue(value)
}

/** The protocol beneath one of `pg`'s JavaScript clients. `pg-native` and custom connections have none. */
export function protocolOf(client: PrivateClient): Protocol | undefined {
  return typeof client.connection?.parse === 'function' ? client.connection : undefined
}

export function nativeOf(client: PrivateClient): PrivateClient['native'] {
  return client.native
}

/** Whether it is one of `pg`'s own clients, JavaScript or native. */
export function isPgClient(client: PrivateClient): boolean {
  return protocolOf(client) !== undefined || client.native !== undefined
}

/** Whether the client is still running a query. */
export function isBusy(client: PrivateClient): boolean {
  return client.native ? Boolean(client._hasActiveQuery?.()) : client.readyForQuery === false
}

/** Later versions of `pg` warn when `activeQuery` is read. */
export function activeQueryOf(client: PrivateClient): PgQuery | undefined {
  return ('_activeQuery' in client ? client._activeQuery : client.activeQuery) ?? undefined
}

/** What `pg` would have called back with. There is nothing if a type parser has thrown. */
export function resultOf(query: PgQuery | undefined): unknown {
  return query?._canceledDueToError ? undefined : query?._results
}

/** Whether the query has `pg`'s `rows` option, with which `pg` sends Sync only after the last row. */
export function readsInPages(query: PgQuery | undefined): boolean {
  return Boolean(query?.requiresPreparation && query.rows)
}

/** The text of the statement that the client has prepared under this name, if it has. */
export function preparedTextOf(client: PrivateClient, name: string): string | undefined {
  const text = (protocolOf(client)?.parsedStatements ?? client.namedQueries)?.[name]
  return typeof text === 'string' ? text : undefined
}

interface Parsers {
  getTypeParser(oid: number, format: string): (value: string) => unknown
}

export function typesOf(client: PrivateClient | undefined): Parsers {
  return (client?._types ?? pg.types) as Parsers
}

/** Has a Submittable parse its rows with `types`, unless it came with parsers of its own. */
export function giveTypes(submittable: object, types: pg.CustomTypesConfig): void {
  const result = (submittable as { _result?: { _types?: unknown } })._result
  if (result) result._types ??= types
}

/** Whether `pg` will start a `query_timeout` timer for this query, and replace its callback to stop it. */
export function hasReadTimeout(client: PrivateClient, query: object): boolean {
  return Boolean(
    (query as { query_timeout?: number }).query_timeout || client.connectionParameters?.query_timeout,
  )
}

/** Whether `pg` gave up on a statement after `query_timeout`. The server is still running it. */
export function isReadTimeout(error: unknown): boolean {
  return (error as Error | undefined)?.message === 'Query read timeout'
}

/** The members of a client that lead to its socket, its queue or its secrets. */
const MACHINERY =
  /^(_.*|connection|native|domain|readyForQuery|hasExecuted|activeQuery|queryQueue|namedQueries|saslSession|connectionTimeoutHandle|password|secretKey)$/

/** The names of a client's plain members, with those that the application has put on it. */
export function plainMembersOf(client: Client): (string | symbol)[] {
  if (!isPgClient(client)) return []
  return Reflect.ownKeys(client).filter((name) => typeof name === 'symbol' || !MACHINERY.test(name))
}

/** The id of the client's server process. Behind a pooler it is made up. */
export function processIdOf(client: PrivateClient | undefined): number | undefined {
  return client?.processID
}

/** The two numbers by which a cancel request names the client's server process. */
export function cancelKeyOf({ processID, secretKey }: PrivateClient): [number, number] | undefined {
  return typeof processID === 'number' && typeof secretKey === 'number' ? [processID, secretKey] : undefined
}

/**
 * Opens a second socket to the client's server, by the same code and with the same TLS options as `pg`
 * opened the first. `opened` is called once the first message can be written.
 */
export function connectLike(
  client: PrivateClient,
  stream: SocketFactory | undefined,
  opened: (protocol: Protocol) => void,
): Protocol {
  const { host = 'localhost', port = 5432, ssl, sslNegotiation } = client
  const PgConnection = client.connection!.constructor as new (config: object) => Protocol
  const protocol = new PgConnection({ stream, ssl, sslNegotiation })
  // An 'end' event follows every error.
  protocol.on('error', () => protocol.stream.destroy())
  protocol.once(ssl ? 'sslconnect' : 'connect', () => opened(protocol))
  if (ssl && sslNegotiation !== 'direct') protocol.once('connect', () => protocol.requestSsl())
  if (host.startsWith('/')) protocol.connect(`${host}/.s.PGSQL.${port}`)
  else protocol.connect(port, host)
  return protocol
}

/** The class that a pool makes its clients from. */
export function clientClassOf(pool: pg.Pool): typeof pg.Client {
  return (pool as PrivatePool).Client
}

export function setClientClass(pool: pg.Pool, Class: typeof pg.Client): void {
  ;(pool as PrivatePool).Client = Class
}

/** The client that a pool began to open last. */
export function newestClientOf(pool: pg.Pool): pg.Client | undefined {
  return (pool as PrivatePool)._clients?.at(-1)
}

/** Has a pool hand out its idle clients now. It would do so on `process.nextTick`, which a test may have faked. */
export function serveIdleClients(pool: pg.Pool): void {
  ;(pool as PrivatePool)._pulseQueue?.()
}

/** Copies the descriptions of a result's columns, since callers own their results and may change them. */
export function copyFields(fields: pg.FieldDef[]): pg.FieldDef[] {
  const Field = fields[0]?.constructor as new (...values: unknown[]) => pg.FieldDef
  return fields.map(
    (f) =>
      new Field(f.name, f.tableID, f.columnID, f.dataTypeID, f.dataTypeSize, f.dataTypeModifier, f.format),
  )
}
