import { NestedTransaction } from '../errors.js'
import { checkFunction, checkOptions, identityRules } from '../options.js'
import { changedSettings, overlay, type Identity } from '../session/identity.js'
import type { Runtime } from '../session/runtime.js'
import type { Lender } from '../session/scope.js'
import { SessionScope } from '../session/session-scope.js'
import { Block } from './block.js'

export function runAs<T>(runtime: Runtime, given: Identity, fn: () => T): Promise<Awaited<T>> {
  return new Promise((resolve, reject) => {
    if (given === undefined) throw new TypeError('runAs: the identity must be an object')
    checkOptions('runAs', given, identityRules)
    checkFunction('runAs', fn)
    const scope = runtime.context.current
    if (!scope)
      return resolve(
        runtime.options.requireSession ? runtime.inScope(() => null as never) : runtime.run(fn, given),
      )
    if (!(scope instanceof Block)) {
      const inner = new SessionScope(scope.session, overlay(scope.identity, given), (scope as Lender).beside)
      return runtime.context.settle(inner, fn, resolve, reject)
    }
    if (changedSettings(scope.identity, given).length > 0) {
      throw new NestedTransaction(
        'runAs cannot change a setting inside a transaction. Mount it before transactional, or use db.detach().',
      )
    }
    runtime.context.settle(scope, fn, resolve, reject)
  })
}
