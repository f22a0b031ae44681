import { AsyncResource } from 'node:async_hooks'
import pg from 'pg'
import type { Database } from 'pg-ambient'
import { cleanup } from '../support/cleanup.js'
import type { TestDatabase } from '../support/database.js'
import type { Connect } from './adapter.js'

const noRequest = new AsyncResource('no request')

/** Calls `fn` a turn later, in a context that belongs to no request. */
export const fromNowhere = (fn: () => void) => void noRequest.runInAsyncScope(() => setImmediate(fn))

export const losesContext: Connect = (_req, _res, next) => fromNowhere(next)

/** A callback client with one socket. Every callback runs in the context of the code that first used it. */
export function callbackClient(t: any, server: TestDatabase) {
  const pool = new pg.Pool({ ...server.config, max: 1 }).on('error', () => {})
  cleanup(t, () => pool.end())
  const call = (fn: () => void) => pool.query('', () => fn())
  const middleware = (_req: unknown, _res: unknown, next: () => void) => call(next)
  return { call, middleware }
}

/** The tenant that PostgreSQL sees, or `'nobody'`. */
export async function tenantOf(db: Database): Promise<string> {
  return (await db.one(`SELECT current_setting('app.tenant', true) AS tenant`)).tenant || 'nobody'
}

/** The identity that a request's header names. */
export const byHeader = ({ headers }: any) => ({ settings: { 'app.tenant': headers.tenant } })
export const as = (tenant: string, path = '/') => ({ path, headers: { tenant } })
