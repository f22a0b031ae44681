import { checkArguments } from '../atomic/options.js'
import { runtimeOf } from '../session/runtime.js'
import type { Database, TransactionOptions } from '../types.js'
import { Statement } from '../wire/statement.js'
import { finishers, type Finishers } from './finish.js'
import { prepare } from './prepare.js'
import { sendAsLogin } from './send.js'

/** PostgreSQL keeps an id in 200 bytes, with a NUL at its end. */
const MAX_ID_BYTES = 199

/** The time is text, so that the application's type parsers cannot change it. */
const PREPARED = `SELECT gid, (extract(epoch FROM prepared) * 1000)::text AS millis FROM pg_catalog.pg_prepared_xacts
  WHERE database = pg_catalog.current_database() ORDER BY prepared, gid`

function checkId(id: unknown): void {
  // A lone surrogate would reach the server as another character.
  if (typeof id !== 'string' || id.includes('\0') || Buffer.from(id).toString() !== id) {
    throw new TypeError('prepareTransaction: the id must be well-formed text without NUL characters')
  }
  const bytes = Buffer.byteLength(id)
  if (bytes > MAX_ID_BYTES) {
    throw new TypeError(
      `prepareTransaction: the id has ${bytes} bytes, and PostgreSQL allows ${MAX_ID_BYTES}`,
    )
  }
}

/**
 * Runs `fn` as an outermost transaction that ends in `PREPARE TRANSACTION`. It fulfils only if PostgreSQL
 * prepared it, and holds no connection by then. The transaction keeps its locks until it is finished, by
 * `commit` or `rollback`, which also run its hooks.
 */
export async function prepareTransaction<T>(
  db: Database,
  id: string,
  fn: () => T,
  options?: Omit<TransactionOptions, 'replica'>,
): Promise<{ readonly id: string; readonly value: Awaited<T> } & Finishers> {
  const runtime = runtimeOf('prepareTransaction', db)
  checkId(id)
  const checked = checkArguments('prepareTransaction', fn, options)
  if (checked.replica)
    throw new TypeError(
      'prepareTransaction: option "replica" cannot be used, since a replica prepares nothing',
    )
  const { value, finished } = await runtime.inScope((scope) => prepare<Awaited<T>>(scope, id, fn, checked))
  return { id, value, ...finishers(runtime, id, finished) }
}

/** This database's prepared transactions, oldest first, whichever process prepared them. Needs no session. */
export async function listPrepared(
  db: Database,
): Promise<({ readonly id: string; readonly preparedAt: Date } & Finishers)[]> {
  const runtime = runtimeOf('listPrepared', db)
  const question = new Statement(PREPARED)
  const { rows } = await sendAsLogin<{ rows: { gid: string; millis: string }[] }>(runtime, question)
  return rows.map(({ gid, millis }) => ({
    id: gid,
    preparedAt: new Date(Number(millis)),
    ...finishers(runtime, gid),
  }))
}
