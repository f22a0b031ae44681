import { Inject, Optional } from '@nestjs/common'
import type { Database } from '../types.js'

/** The injection token of the module's Database. */
export const DATABASE = Symbol('the Database of AmbientModule')
/** The property under which Nest gives it to a provider that has decorated methods. */
const INJECTED = Symbol('pg-ambient.database')

/** The Databases of the modules that have not been shut down. */
export const runningDatabases = new Set<Database>()

/**
 * Injects the Database of `AmbientModule` into a constructor's parameter or a property.
 *
 * @example
 * constructor(@InjectDatabase() private readonly db: Database) {}
 */
export function InjectDatabase(): PropertyDecorator & ParameterDecorator {
  return Inject(DATABASE)
}

const injected = new WeakSet<object>()

/** Has Nest give the Database to each instance that it makes of this prototype's class. */
export function injectDatabaseInto(prototype: object): void {
  if (injected.has(prototype)) return
  injected.add(prototype)
  Inject(DATABASE)(prototype, INJECTED)
  Optional()(prototype, INJECTED)
}

/** The Database for a call of a decorated method. Nest injects nothing into what a factory or `new` has made. */
export function databaseFor(where: string, instance: unknown): Database {
  const own = (instance as { [INJECTED]?: Database } | undefined)?.[INJECTED]
  if (own) return own
  const running = [...runningDatabases]
  const candidates = running.length > 1 ? running.filter((db) => db.session) : running
  if (candidates.length === 1) return candidates[0]!
  throw new TypeError(
    running.length === 0
      ? `${where}: there is no Database. Import AmbientModule.forRoot() in the root module.`
      : `${where}: several apps are running, and Nest did not make this object, so its Database is not known.`,
  )
}
