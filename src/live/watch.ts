import { DatabaseEnded } from '../errors.js'
import { checkFunction, checkOptions, rules } from '../options.js'
import { internalsOf } from '../session/runtime.js'
import { now } from '../timers.js'
import type { Database } from '../types.js'
import { pause } from './background.js'
import { ChangesUnavailable, notTracked, TableNotTracked } from './errors.js'
import type { Poll } from './poll.js'
import { DEFAULT_POLL_MILLIS, Poller } from './poller.js'
import { formatPosition, parsePosition } from './position.js'
import { snapshotText } from './snapshot.js'
import { quoteTables } from './table-names.js'
import { Watcher, type Change, type Gap } from './watcher.js'

export interface WatchOptions {
  /** The position of a change, a gap or a subscription, to go on from. Default: now. */
  after?: string | undefined
  /** Called and awaited, in a new session, where changes may have been missed. Default: `onError` is told. */
  onGap?: ((gap: Gap) => unknown) | undefined
  /** The time between two looks at the change table. Default 50. */
  pollMillis?: number | undefined
}

export interface WatchSubscription extends AsyncDisposable {
  /** Everything before it has been handled. It moves on while the tables are quiet, too. */
  readonly position: string
  /** The handler is not called again. A call that is under way is not waited for. */
  stop(): Promise<void>
}

const watchRules = { after: rules.string, onGap: rules.function, pollMillis: rules.positiveMillis }

/** How long a new watcher waits for writers from before the lease. One that takes longer becomes a gap. */
const WRITER_WAIT_MILLIS = 1000

/** Whether a writer that may have skipped a change before the lease began is still open in a snapshot. */
const WRITER_OPEN = `SELECT to_json(EXISTS (
  SELECT FROM pgambient.changes WHERE op = 'w' AND xid >= pg_snapshot_xmax($1)
  UNION ALL
  SELECT FROM pgambient.changes WHERE op = 'w' AND xid = ANY (ARRAY(SELECT pg_snapshot_xip($1)))))`

/**
 * Each name as the login's search path resolves it, and its children by plain inheritance. A partition that is
 * not tracked by itself comes with the `root` of its tree.
 */
const RESOLVE = `
  SELECT (SELECT pg_catalog.json_build_object('name', identity, 'type', type, 'root', (
    SELECT pg_catalog.pg_partition_root(oid)::text FROM pg_catalog.pg_class
    WHERE oid = relation AND relispartition AND NOT EXISTS (
      SELECT FROM pg_catalog.pg_trigger WHERE tgrelid = relation AND tgname = 'pgambient_truncate')
  ), 'children', ARRAY(
    SELECT (pg_catalog.pg_identify_object(c.tableoid, c.oid, 0)).identity
    FROM pg_catalog.pg_inherits JOIN pg_catalog.pg_class c ON c.oid = inhrelid
    WHERE inhparent = relation AND NOT relispartition))::text
  FROM pg_catalog.pg_identify_object('pg_catalog.pg_class'::regclass, relation, 0)) AS json
  FROM unnest($1::text[]) WITH ORDINALITY given (name, place), pg_catalog.to_regclass(name) relation
  ORDER BY place`

interface Resolved {
  name?: string | null
  /** Such as `table` or `view`. */
  type: string
  root: string | null
  children: string[]
}

/** The caller's name for each table, by its qualified name. */
async function resolve(poller: Poller, tables: string[], quoted: string[]): Promise<Map<string, string>> {
  const rows = await poller.background('watch').rows<{ json: string | null }>(RESOLVE, [quoted])
  const found = rows.map(({ json }) => JSON.parse(json ?? '{}') as Resolved)
  const names = new Map<string, string>()
  for (const [at, { name, type, root, children }] of found.entries()) {
    if (!name) throw new TableNotTracked(`watch: there is no table ${quoted[at]}.`)
    if (root)
      throw new TableNotTracked(`watch: ${name} is a partition of ${root}. Track and watch that table.`)
    if (type !== 'table') {
      throw new TableNotTracked(
        `watch: the ${type} ${name} cannot be tracked. Watch the tables that hold its rows.`,
      )
    }
    const child = children.find((child) => !found.some((table) => table.name === child))
    if (child) {
      throw new TableNotTracked(
        `watch: ${child} inherits from ${name} and holds some of its rows. Track and watch both.`,
      )
    }
    if (!names.has(name)) names.set(name, tables[at]!)
  }
  return names
}

/** A poll from which `watcher` can start. */
async function firstPoll(poller: Poller, watcher: Watcher, waitForWriters: boolean): Promise<Poll> {
  for (const deadline = now() + WRITER_WAIT_MILLIS; ; await pause(10, watcher.stopped)) {
    const poll = await poller.fresh()
    const untracked = watcher.wanted.names.find((name) => !poll.tables.get(name)?.recording)
    if (untracked) throw notTracked('watch', untracked)
    if (!waitForWriters || now() > deadline) return poll
    if (!(await poller.background('watch').json<boolean>(WRITER_OPEN, [snapshotText(poll.snapshot)])))
      return poll
  }
}

/**
 * Calls `handler` with each change of `tables` that is committed once this has fulfilled. Each call is
 * awaited, and runs in a new session. It sees every tenant's rows. It needs no session.
 *
 * @example
 * const subscription = await watch(db, ['orders'], ({ op, row }) => console.log(op, row))
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- Rows are untyped unless the caller types them.
export async function watch<Row = any>(
  db: Database,
  tables: readonly string[],
  handler: (change: Change<Row>) => unknown,
  options?: WatchOptions,
): Promise<WatchSubscription> {
  const internals = internalsOf('watch', db)
  const quoted = quoteTables('watch', tables)
  checkFunction('watch', handler)
  checkOptions('watch', options, watchRules)
  const { after, onGap, pollMillis = DEFAULT_POLL_MILLIS } = options ?? {}
  const resumed = after === undefined ? undefined : parsePosition(after)
  if (Object.keys(db.session?.identity.settings ?? {}).length > 0) {
    throw new ChangesUnavailable(
      "watch sees every tenant's rows, so it is refused in a session with settings. Use live(), which " +
        'obeys them, or call watch at start-up.',
    )
  }

  const poller = Poller.of('watch', db)
  const watcher = new Watcher(poller, { handler, onGap, pollMillis })
  try {
    watcher.follow(await resolve(poller, [...tables], quoted))
    const { lease, snapshot } = await firstPoll(poller, watcher, !resumed)
    if (internals.ending) throw new DatabaseEnded()
    watcher.start(resumed ?? { epoch: lease!.epoch, seen: snapshot })
  } catch (error) {
    await watcher.stop()
    throw error
  }
  const stop = (): Promise<void> => watcher.stop()
  return {
    get position(): string {
      return formatPosition(watcher.position!)
    },
    stop,
    [Symbol.asyncDispose]: stop,
  }
}
