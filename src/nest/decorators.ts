import { types } from 'node:util'
import { isObservable } from 'rxjs'
import type { RequestTransactionOptions } from '../middleware/lifecycle/options.js'
import { checkOptions, rules, transactionRules } from '../options.js'
import { Context } from '../session/als-context.js'
import type { TransactionOptions } from '../types.js'
import { databaseFor, injectDatabaseInto } from './database.js'

/**
 * The options of `db.transaction`. A route takes no `retry`. Only a route takes `commitIf`, or a function of the
 * request that returns the options.
 */
export type TransactionalOptions =
  | (TransactionOptions & RequestTransactionOptions)
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- The request's type is the adapter's.
  | ((request: any) => RequestTransactionOptions | undefined)

type Method = (this: unknown, ...args: unknown[]) => unknown

/** What `@Transactional` leaves on a method. */
export interface Mark {
  /** The decorator and the method, for messages. */
  readonly where: string
  readonly options: TransactionalOptions | undefined
}

/** Set inside a route's transaction. Its method is called through `call`, and starts no transaction of its own. */
export const currentRoute = new Context<{ readonly mark: Mark; call(method: () => unknown): unknown }>()

const MARK = 'pg-ambient:transactional'

export function markOf(method: object): Mark | undefined {
  return Reflect.getMetadata(MARK, method) as Mark | undefined
}

/**
 * Runs each call of a provider's method in a transaction, as `db.transaction` does. On a route, the transaction
 * lasts until the response is ended, and the client gets a complete success response only after COMMIT.
 */
export function Transactional(options?: TransactionalOptions): MethodDecorator {
  return decorator('@Transactional', (method, where) => {
    if (typeof options !== 'function')
      checkOptions(where, options, { ...transactionRules, commitIf: rules.function })
    const mark: Mark = { where, options }
    const inTransaction = wrap(where, method, 'runTransaction', () => {
      if (typeof options !== 'function' && !options?.commitIf) return options
      throw new TypeError(
        `${where}: only the request of a route can take "commitIf" or a function of options`,
      )
    })
    function transactional(this: unknown, ...args: unknown[]): unknown {
      const route = currentRoute.current
      return route?.mark === mark
        ? route.call(() => method.apply(this, args))
        : inTransaction.apply(this, args)
    }
    Reflect.defineMetadata(MARK, mark, transactional)
    return transactional
  })
}

/** Runs each call of a provider's method as `db.atomic` does: inside a transaction, it can fail alone. */
export function Atomic(options?: TransactionOptions): MethodDecorator {
  return decorator('@Atomic', (method, where) => {
    checkOptions(where, options, transactionRules)
    return wrap(where, method, 'runAtomic', () => options)
  })
}

function wrap(
  where: string,
  method: Method,
  run: 'runTransaction' | 'runAtomic',
  options: () => TransactionOptions | undefined,
): Method {
  return async function (...args) {
    return databaseFor(where, this)[run](async () => {
      const result = await method.apply(this, args)
      if (!isObservable(result)) return result
      throw new TypeError(
        `${where}: the method returned an Observable, which would run after the transaction. ` +
          'Return lastValueFrom(observable) in its place.',
      )
    }, options())
  }
}

function decorator(name: string, replace: (method: Method, where: string) => Method): MethodDecorator {
  return (target, key, descriptor) => {
    const method = descriptor?.value as Method | undefined
    if (typeof method !== 'function') {
      throw new TypeError(`${name}: put it on a method, and compile with "experimentalDecorators"`)
    }
    const isStatic = typeof target === 'function'
    const where = `${name} on ${(isStatic ? target : target.constructor).name}.${String(key)}`
    if (types.isGeneratorFunction(method)) {
      throw new TypeError(`${where}: a generator would run after the transaction`)
    }
    if (!isStatic) injectDatabaseInto(target)
    const replacement = replace(method, where)
    // Decorators that ran earlier, such as `@Get`, left their metadata on the method itself.
    for (const key of Reflect.getOwnMetadataKeys(method) as unknown[]) {
      if (!Reflect.hasOwnMetadata(key, replacement))
        Reflect.defineMetadata(key, Reflect.getOwnMetadata(key, method), replacement)
    }
    Object.defineProperties(replacement, { name: { value: method.name }, length: { value: method.length } })
    descriptor.value = replacement as typeof descriptor.value
  }
}
