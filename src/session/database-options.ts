import { warn } from '../diagnostics.js'
import { checkOptions, isPlainObject, rules, type Rules } from '../options.js'
import { isSource, type Source } from '../pool/source.js'

export interface DatabaseOptions {
  /** Connections that one session may hold at once. `0` or `Infinity`: no cap. Default 4. */
  maxConcurrency?: number | undefined
  /** If false, a call outside any session gets one of its own instead of rejecting. Default true. */
  requireSession?: boolean | undefined
  /** The longest wait for a connection before `AcquireTimeout`. Default 30,000. */
  acquireTimeoutMillis?: number | undefined
  /** Callers that may wait for the pool. One more is refused with `Overloaded`. Default 10,000. */
  maxWaiting?: number | undefined
  /**
   * Connections that one named group may hold of each pool, or a function of the group's name that says so.
   * `0` or `Infinity`: no cap. Default 0.
   */
  maxPerGroup?: number | ((group: string) => number) | undefined
  /** Aborts a session at once, with `Overloaded`, if it would miss its `timeoutMillis` in the queue. Default false. */
  shedLoad?: boolean | undefined
  /** Lets quick reads that are waiting anyway share one batch. Such a read may run twice. Default false. */
  shareReads?: boolean | undefined
  /** How long a borrowed connection may sit unused after its session ended. `0`: for ever. Default 60,000. */
  leakTimeoutMillis?: number | undefined
  /** Keeps parameterised statements prepared on the server. Not for PgBouncer. Default false. */
  prepare?: boolean | undefined
  /** Read replicas, for transactions with `replica: true`. */
  replicas?: readonly Source[] | undefined
  /** Where `listen` connects, if the main source is a pooler. Default: the main source. */
  listenSource?: Source | undefined
  /** Gets errors that have no caller: idle connections, hooks, leaks. Default: a process warning. */
  onError?: ((error: unknown) => void) | undefined
}

type Defaulted = Exclude<keyof DatabaseOptions, 'listenSource'>
export type ResolvedOptions = { readonly [Name in Defaulted]-?: NonNullable<DatabaseOptions[Name]> } & Pick<
  DatabaseOptions,
  'listenSource'
> & {
    /** The longest wait of `db.pool` outside any session. */
    readonly poolTimeoutMillis: number
  }

const DEFAULTS: Omit<ResolvedOptions, 'poolTimeoutMillis'> = {
  maxConcurrency: 4,
  requireSession: true,
  acquireTimeoutMillis: 30_000,
  maxWaiting: 10_000,
  maxPerGroup: 0,
  shedLoad: false,
  shareReads: false,
  leakTimeoutMillis: 60_000,
  prepare: false,
  replicas: [],
  onError: warn,
}

const RULES: Rules = {
  maxConcurrency: rules.limit,
  requireSession: rules.boolean,
  acquireTimeoutMillis: rules.positiveMillis,
  maxWaiting: rules.limit,
  maxPerGroup: {
    expected: "a whole number, 0 or more, or a function of the group's name",
    accepts: (value) => rules.limit.accepts(value) || typeof value === 'function',
  },
  shedLoad: rules.boolean,
  shareReads: rules.boolean,
  leakTimeoutMillis: rules.millis,
  prepare: rules.boolean,
  replicas: {
    expected: 'an array of sources',
    accepts: (value) => Array.isArray(value) && value.every(isSource),
  },
  listenSource: { expected: 'a connection string, a config, a pool or a function', accepts: isSource },
  onError: rules.function,
}

function configOf(source: Source | undefined): { connectionTimeoutMillis?: number | undefined } {
  if (typeof source !== 'object') return {}
  return 'totalCount' in source ? source.options : source
}

export function resolveOptions(source: unknown, options: DatabaseOptions = {}): ResolvedOptions {
  if (source !== undefined && !isSource(source)) {
    throw new TypeError(
      'createDatabase: the source must be a connection string, a config, a pool or a function',
    )
  }
  // `pg` would ignore it without a word.
  const misplaced = isPlainObject(source) && Object.keys(source).find((name) => Object.hasOwn(RULES, name))
  if (misplaced) throw new TypeError(`createDatabase: option "${misplaced}" belongs in the second argument`)
  checkOptions('createDatabase', options, RULES)
  const { connectionTimeoutMillis } = configOf(source)
  return {
    ...DEFAULTS,
    poolTimeoutMillis:
      options.acquireTimeoutMillis ?? (Number(connectionTimeoutMillis) || DEFAULTS.acquireTimeoutMillis),
    ...Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined)),
  }
}
