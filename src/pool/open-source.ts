import { FunctionSource } from './function-source.js'
import { PgSource } from './pg-source.js'
import type { OpenSource, Source, SourceOptions } from './source.js'

export function openSource(source: Source | undefined, options: SourceOptions): OpenSource {
  if (typeof source === 'function') return new FunctionSource(source, options.report)
  if (typeof source !== 'object') {
    return new PgSource({ connectionString: source ?? process.env.DATABASE_URL }, options)
  }
  if ('connect' in source) {
    if ('totalCount' in source) return new PgSource(source, options)
    throw new TypeError('The source is a single client. Pass a pg.Pool, its config or a connection string')
  }
  if (source.max !== undefined && !(Number.isSafeInteger(source.max) && source.max > 0)) {
    throw new TypeError('The source\'s "max" must be a whole number, 1 or more')
  }
  return new PgSource(source, options)
}
