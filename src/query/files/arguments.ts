import { types } from 'node:util'
import { QueryFileError } from '../../errors.js'
import { warnOnce } from '../../warnings.js'
import { flawOf } from '../tag/fragment.js'
import type { FileQuery } from './file-query.js'
import { explainPlaceholders, isKeyFor, type Placeholder } from './placeholders.js'

function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/** Whether an argument is one value, as opposed to an object of named ones. */
function isBareValue(value: unknown): boolean {
  return value !== undefined && (!isRecord(value) || types.isDate(value) || ArrayBuffer.isView(value))
}

/** `WHERE n = @n` is valid SQL that is true of most rows, so a value for `@n` must not be dropped in silence. */
function refuseForeignValues(where: string, { placeholders, parameters }: FileQuery, args: unknown[]): void {
  const spare = typeof parameters === 'number' ? args.slice(parameters) : args.slice(0, 1)
  const isPassed = (placeholder: Placeholder): boolean =>
    spare.some((given) =>
      isBareValue(given)
        ? typeof parameters === 'number'
        : isRecord(given) &&
          (given[placeholder.name] !== undefined ||
            Object.keys(given).some((key) => isKeyFor(placeholder, key))),
    )
  const passed = placeholders.filter(isPassed)
  if (passed.length === 0) return
  const message = `${where}: ${explainPlaceholders(passed)}`
  // Where the query has `:n` too, the value may be meant for that alone, and `@n` may be an absolute value.
  const isShared = ({ text, name }: Placeholder): boolean =>
    text.startsWith('@') && typeof parameters !== 'number' && parameters.includes(name)
  if (!passed.every(isShared)) throw new QueryFileError(message)
  warnOnce('FOREIGN_PLACEHOLDER', message)
}

function valueAt(given: Record<string, unknown>, name: string): unknown {
  if (!name.includes('.')) return given[name]
  return name.split('.').reduce<unknown>((value, key) => (isRecord(value) ? value[key] : undefined), given)
}

/** The values of a query's parameters, from the arguments of its function. */
export function valuesFor(where: string, query: FileQuery, args: unknown[]): unknown[] | undefined {
  const checked = (parameter: string, value: unknown): unknown => {
    const flaw = value === undefined ? 'missing. Pass null for SQL NULL.' : flawOf(value)
    if (flaw) throw new QueryFileError(`${where}: the parameter ${parameter} is ${flaw}`)
    return value
  }
  const { parameters, placeholders } = query
  if (placeholders.length > 0) refuseForeignValues(where, query, args)
  if (parameters === 0) return undefined
  if (typeof parameters !== 'number') {
    const [given = {}] = args
    if (!isRecord(given))
      throw new QueryFileError(`${where}: it takes one object, { ${parameters.join(', ')} }.`)
    return parameters.map((name) => checked(`:${name}`, valueAt(given, name)))
  }
  if (args.length > parameters) {
    throw new QueryFileError(`${where}: it was given ${args.length} arguments, and takes ${parameters}.`)
  }
  return Array.from({ length: parameters }, (_, at) => checked(`$${at + 1}`, args[at]))
}
