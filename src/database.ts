import type pg from 'pg'
import { createPool } from './drop-in-pool/pool.js'
import { getConnection } from './borrow/borrow.js'
import { currentSession } from './atomic/current.js'
import { addHook } from './atomic/hooks.js'
import { runAs } from './atomic/run-as.js'
import { detach, runNow, wrap } from './atomic/run.js'
import type { Source } from './pool/source.js'
import { copyFrom, copyTo } from './query/copy.js'
import { cursor } from './query/cursor.js'
import { describe } from './query/describe.js'
import { Listeners } from './query/listen.js'
import { loadQueries as load, type LoadQueriesOptions } from './query/load-queries.js'
import { notify } from './query/notify.js'
import { query, type Query } from './query/query.js'
import { shaped } from './query/shapes.js'
import { useReplicas } from './replicas/router.js'
import { position } from './replicas/session-writes.js'
import type { DatabaseOptions } from './session/database-options.js'
import { Runtime, runtimes } from './session/runtime.js'
import { shareReads } from './shared-reads/shared-reads.js'
import type { Database, Queries, Session, Wrap } from './types.js'

/**
 * Makes a Database. It connects when it first needs to.
 *
 * @param source A connection string, a `pg.PoolConfig`, a `pg.Pool`, or a function that gives
 *   `{ connection, release }`. Default: `DATABASE_URL`, then the `PG*` variables.
 * @example
 * const db = createDatabase({ connectionString, max: 20 }, { maxConcurrency: 4 })
 */
export function createDatabase(source?: Source, options?: DatabaseOptions): Database {
  const runtime = new Runtime(source, options)
  useReplicas(runtime)
  if (runtime.options.shareReads) shareReads(runtime)
  const listeners = new Listeners(runtime)
  let pool: pg.Pool | undefined
  const db: Database = {
    run: (fn, options) => runtime.run(fn, options),
    runAs: (identity, fn) => runAs(runtime, identity, fn),
    get session(): Session | undefined {
      return currentSession(runtime)
    },
    query: (given: Query, values?: readonly unknown[], callback?: unknown) =>
      query<never>(runtime, given, values, callback),
    one: (given, values) => shaped(runtime, 'one', given, values),
    oneOrNone: (given, values) => shaped(runtime, 'oneOrNone', given, values),
    many: (given, values) => shaped(runtime, 'many', given, values),
    any: (given, values) => shaped(runtime, 'any', given, values),
    none: (given, values) => shaped(runtime, 'none', given, values),
    describe: (given) => describe(runtime, given),
    cursor: (given, options) => cursor(runtime, given, options),
    copyFrom: (statement) => copyFrom(runtime, statement),
    copyTo: (statement) => copyTo(runtime, statement),
    listen: (channel, handler, options) => listeners.listen(channel, handler, options),
    notify: (channel, payload) => notify(runtime, channel, payload),
    getConnection: () => getConnection(runtime),
    transaction: wrap.bind(undefined, runtime, 'transaction') as Wrap,
    atomic: wrap.bind(undefined, runtime, 'atomic') as Wrap,
    runTransaction: (fn, options) => runNow(runtime, 'transaction', fn, options),
    runAtomic: (fn, options) => runNow(runtime, 'atomic', fn, options),
    afterCommit: (fn) => addHook(runtime, 'afterCommit', fn),
    afterRollback: (fn) => addHook(runtime, 'afterRollback', fn),
    detach: (fn) => detach(runtime, fn) as never,
    position: () => position(runtime),
    get pool(): pg.Pool {
      return (pool ??= createPool(runtime))
    },
    stats: () => runtime.pool.stats(),
    end: (options) => runtime.end(options),
    [Symbol.asyncDispose]: () => runtime.end(),
  }
  runtimes.set(db, runtime)
  return db
}

/**
 * Makes a function of each `.sql` file in `folder`: `get-user.sql` gives `getUser`, and subfolders nest.
 * A function takes `:name` parameters as one object, or `$1` parameters as arguments. A comment such as
 * `-- returns: one` picks its result shape.
 */
export function loadQueries<Loaded = Queries>(
  db: Database,
  folder: string | URL,
  options?: LoadQueriesOptions,
): Promise<Loaded> {
  return load(db, folder, options) as Promise<Loaded>
}
