import { NestedTransaction, TransactionClosed } from '../errors.js'
import { checkFunction, warnOfGenerator } from '../options.js'
import { hasLimits } from '../session/deadline.js'
import type { SessionScope } from '../session/session-scope.js'
import type { Runtime } from '../session/runtime.js'
import type { Scope } from '../session/scope.js'
import { warnOnce } from '../warnings.js'
import { Block } from './block.js'
import { runInSavepoint, runJoined } from './nested.js'
import { checkArguments, type TransactionOptions } from './options.js'
import { Outermost } from './outermost.js'

export type Kind = 'transaction' | 'atomic'
type Fn = (this: unknown, ...args: unknown[]) => unknown

/** Runs `fn` as what `kind` means in `scope`. May throw. */
export function runIn<T>(
  scope: Scope,
  kind: Kind,
  fn: () => unknown,
  options: TransactionOptions,
  name: string,
): Promise<T> {
  options.signal?.throwIfAborted()
  if (!(scope instanceof Block)) {
    const refusal = scope.session.refusal()
    if (refusal) throw refusal.reason
    return new Outermost<T>(scope as SessionScope, fn, options, name).start()
  }
  if (!scope.accepts) throw new TransactionClosed()
  if (options.durable) {
    throw new NestedTransaction(
      'A durable transaction must be the outermost. Call it outside the transaction, or from db.afterCommit().',
    )
  }
  if (options.retry && (scope.session.resources as Runtime).requestTransactions.has(scope.outermost)) {
    warnOnce(
      'RETRY_IGNORED',
      'The option retry is ignored here: only an outermost transaction is run again, and this one is inside ' +
        'transactional, which cannot repeat a request. Take transactional off this route.',
    )
  }
  const joins = kind === 'transaction' && !options.readOnly && !hasLimits(options)
  return joins ? runJoined(scope, fn, options) : runInSavepoint(scope, fn, options, name)
}

export function runNow<T>(
  runtime: Runtime,
  kind: Kind,
  fn: () => unknown,
  given?: TransactionOptions,
): Promise<T> {
  return runtime.inScope((scope) => {
    const options = checkArguments(kind === 'atomic' ? 'runAtomic' : 'runTransaction', fn, given)
    return runIn(scope, kind, fn, options, fn.name)
  })
}

/** Gives `wrapper` the name and length of `fn`, and a warning for whoever awaits it instead of calling it. */
export function disguise<F extends Fn>(wrapper: F, fn: Fn, warning?: string): F {
  Object.defineProperties(wrapper, { name: { value: fn.name }, length: { value: fn.length } })
  if (!warning) return wrapper
  const get = (): undefined =>
    void process.emitWarning(warning, { type: 'PgAmbientWarning', code: 'WRAPPER_AWAITED' })
  return Object.defineProperty(wrapper, 'then', { get })
}

export function wrap(runtime: Runtime, kind: Kind, fn: Fn, given?: TransactionOptions): Fn {
  const options = checkArguments(kind, fn, given)
  const { name } = fn
  const instead = kind === 'atomic' ? 'runAtomic' : 'runTransaction'
  return disguise(
    function (...args) {
      return runtime.inScope((scope) => runIn(scope, kind, () => fn.apply(this, args), options, name))
    },
    fn,
    `db.${kind}(fn) returns a function, and awaiting that runs nothing. Call it, or use db.${instead}(fn).`,
  )
}

export function detach<T>(runtime: Runtime, fn: () => T): T {
  checkFunction('detach', fn)
  const scope = runtime.context.current
  if (!(scope instanceof Block)) return fn()
  warnOfGenerator('detach', fn)
  return runtime.context.run(
    (scope.transactionConnection.scope as SessionScope).as(scope.identity, scope.transactionConnection),
    () => {
      const result = fn()
      // A lazy thenable would otherwise start where it is awaited, back inside the transaction.
      const lazy = !(result instanceof Promise && result.constructor === Promise) && isThenable(result)
      return lazy ? (new Promise((resolve, reject) => void result.then(resolve, reject)) as T) : result
    },
  )
}

function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === 'function'
}
