import { once } from 'node:events'
import http from 'node:http'
import type { AddressInfo } from 'node:net'
import { cleanup, type Owner } from '../support/cleanup.js'
import { SEND, type TestDatabase } from '../support/database.js'
import { until } from '../support/wait.js'

/** For COPY and `describe`, which speak the protocol, and for tests that cancel or watch the link. */
export const PROTOCOL = { send: SEND === 'prepare' ? 'prepare' : 'batch' } as const

export function range(count: number): number[] {
  return Array.from({ length: count }, (_, index) => index + 1)
}

export async function collect<T>(items: AsyncIterable<T>): Promise<T[]> {
  const all: T[] = []
  for await (const item of items) all.push(item)
  return all
}

/** The other backends of the test's database that meet an SQL condition. */
export function backends(server: TestDatabase, condition: string) {
  return server.admin(
    `SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND backend_type = 'client backend'
       AND application_name <> 'test-admin' AND ${condition}`,
  )
}

/** Waits for a backend that meets the condition, and gives its process id. */
export async function backend(server: TestDatabase, condition: string): Promise<number> {
  return (await until(async () => (await backends(server, condition))[0], { message: condition })).pid
}

/** Waits until the library holds no connection, and the server is in no statement or transaction of its. */
export async function allBack(server: TestDatabase, db) {
  await until(() => db.stats().inUse === 0)
  await until(async () => (await backends(server, `state <> 'idle'`)).length === 0)
}

/** Serves on loopback until the test ends, and gives a function that makes one request. */
export async function serve(t: Owner, handler: http.RequestListener) {
  const server = http.createServer(handler)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  cleanup(t, () => {
    server.closeAllConnections()
    return new Promise((resolve) => server.close(resolve))
  })
  const { port } = server.address() as AddressInfo
  return (method = 'GET') =>
    http.request({ host: '127.0.0.1', port, method, agent: false }).on('error', () => {})
}
