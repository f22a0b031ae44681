import { types } from 'node:util'
import { checkOptions, rules, sessionRules, transactionRules, type Rules } from '../../options.js'
import type { Database, Identity, SessionOptions, TransactionOptions } from '../../types.js'

/** Options of a request's session. Its `name` defaults to the method and path. */
export interface RequestSessionOptions extends SessionOptions {
  /**
   * Abort the session, cancelling its running statements, when the client leaves. Default false: a handler
   * that writes in several steps does not expect to be stopped halfway.
   */
  cancelOnDisconnect?: boolean
  /** Report the session's `stats` in the `Server-Timing` header. Default false. */
  serverTiming?: boolean
}

/** Options of a request's transaction. There is no `retry`, because a request cannot be replayed. */
export interface RequestTransactionOptions extends Omit<TransactionOptions, 'retry'> {
  /** Whether a response with this status commits. Default: below 400. An error always rolls back. */
  commitIf?: (status: number) => boolean
}

/** Options, or a function that returns them for each request. */
export type PerRequest<Request, Options> = Options | ((request: Request) => Options | undefined)

/** Tells whom a request is for. It may query, as the identity that was in force before. */
export type Identify<Request> = (request: Request) => Identity | PromiseLike<Identity>

const requestSessionRules: Rules = {
  ...sessionRules,
  cancelOnDisconnect: rules.boolean,
  serverTiming: rules.boolean,
}
const requestTransactionRules: Rules = { ...transactionRules, commitIf: rules.function }

/** Checks the arguments of `session`, and returns what gives each request its options. */
export function sessionOptions<Request>(
  db: Database,
  options: PerRequest<Request, RequestSessionOptions> | undefined,
): (request: Request) => RequestSessionOptions {
  checkDatabase('session', db)
  return perRequest('session', options, (given) => checkOptions('session', given, requestSessionRules))
}

/** Checks the arguments of `transactional`, and returns what gives each request its options. */
export function transactionOptions<Request>(
  db: Database,
  options: PerRequest<Request, RequestTransactionOptions> | undefined,
): (request: Request) => RequestTransactionOptions {
  checkDatabase('transactional', db)
  return perRequest('transactional', options, (given) => {
    if ((given as TransactionOptions | undefined)?.retry !== undefined) {
      throw new TypeError(
        'transactional: "retry" is not allowed, because a request cannot be replayed. ' +
          'Use db.runTransaction(fn, { retry }) in a handler that is not transactional.',
      )
    }
    checkOptions('transactional', given, requestTransactionRules)
  })
}

/** Checks the arguments of `runAs`. */
export function checkIdentify(db: Database, identify: unknown): void {
  checkDatabase('runAs', db)
  if (typeof identify !== 'function') {
    throw new TypeError("runAs: the second argument must be a function that gives the request's identity")
  }
}

/** Checks the handler given to a `transactional` or a `session` that wraps one. */
export function checkHandler(handler: unknown, where = 'transactional'): void {
  if (typeof handler !== 'function') {
    throw new TypeError(`${where}: the second argument must be the handler to wrap`)
  }
}

function checkDatabase(where: string, db: Partial<Database> | undefined): void {
  if (typeof db?.runTransaction !== 'function') {
    throw new TypeError(`${where}: the first argument must be a Database from createDatabase()`)
  }
}

function perRequest<Request, Options extends object>(
  where: string,
  options: PerRequest<Request, Options> | undefined,
  check: (options: unknown) => void,
): (request: Request) => Partial<Options> {
  if (typeof options !== 'function') {
    check(options)
    const fixed = { ...options }
    return () => fixed
  }
  return (request) => {
    const given = options(request)
    if (types.isPromise(given)) {
      // It would pass for an object with no options, and the request would run without its settings.
      given.catch(() => {})
      throw new TypeError(`${where}: the options function must return the options, not a promise`)
    }
    check(given)
    return given ?? {}
  }
}
