import { NestedTransaction, NoSessionAvailable, TransactionClosed } from '../errors.js'
import { checkEagerFunction, checkOptions, identityRules, isPlainObject } from '../options.js'
import { Context } from '../session/als-context.js'
import { changedSettings, overlay, type Identity } from '../session/identity.js'
import type { Runtime } from '../session/runtime.js'
import type { SessionScope } from '../session/session-scope.js'
import { Block } from './block.js'

export function runAs<T>(runtime: Runtime, given: Identity, fn: () => T): Promise<Awaited<T>> {
  return new Promise((resolve, reject) => {
    if (typeof given !== 'object' || given === null) {
      throw new TypeError('runAs: the first argument must be an identity, such as { settings, group }')
    }
    checkOptions('runAs', given, identityRules)
    // An Error that was returned instead of thrown has no keys, and would pass for "change nothing".
    if (!isPlainObject(given) && !given.settings && given.group === undefined) {
      throw new TypeError('runAs: the identity must be a plain object, such as { settings, group }')
    }
    checkEagerFunction('runAs', fn)
    const { context } = runtime
    const scope = context.current
    if (!scope) {
      if (!runtime.options.requireSession) return resolve(runtime.run(fn, given))
      throw new NoSessionAvailable(
        'db.runAs() stays in the current session, and there is none here. Use db.run(fn, identity) to begin one.',
      )
    }
    const identity = overlay(scope.identity, given)
    if (!(scope instanceof Block)) {
      return context.settle((scope as SessionScope).as(identity), fn, resolve, reject, resolve)
    }

    // Deferred checks run at COMMIT, under whichever settings came last, so a transaction keeps one set.
    if (identity.settings !== scope.identity.settings) {
      if (!scope.accepts) throw new TransactionClosed()
      throw new NestedTransaction(
        `runAs cannot change ${changedSettings(scope.identity, given).join(', ')} inside a transaction. ` +
          'Mount runAs before transactional, or leave the transaction with db.detach().',
      )
    }
    const call = (): void => context.settle(scope, fn, resolve, reject, resolve)
    if (identity === scope.identity) call()
    else (scope.outermost.regrouped ??= new Context()).run(identity, call)
  })
}
