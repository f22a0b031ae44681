import { isDeepStrictEqual, types } from 'node:util'
import { isPlainObject } from '../options.js'

/** `pg` does not export its class for intervals, and a program may hold several copies of it. */
function isInterval(value: object): boolean {
  return 'toPostgres' in value && 'toISO' in value
}

/**
 * A copy for one subscriber, which may change it freely. Instances of a custom type parser's own classes are
 * shared, since a copy would lack their private state.
 */
export function copy<Value>(value: Value): Value {
  if (typeof value !== 'object' || value === null) return value
  if (Array.isArray(value)) return value.map(copy) as Value
  if (Buffer.isBuffer(value)) return Buffer.from(value) as Value
  if (value instanceof Date && value.constructor === Date) return new Date(value) as Value
  if (isPlainObject(value)) return copyFields(value) as Value
  if (isInterval(value))
    return Object.assign(Object.create(Object.getPrototypeOf(value) as object) as object, value)
  if (value.constructor === Map) return new Map(copy([...(value as Map<unknown, unknown>)])) as Value
  if (value.constructor === Set) return new Set(copy([...(value as Set<unknown>)])) as Value
  return types.isTypedArray(value) ? (value.slice() as Value) : value
}

function copyFields(value: object): object {
  const copied: Record<string, unknown> = { ...value }
  for (const key of Object.keys(copied)) if (typeof copied[key] === 'object') copied[key] = copy(copied[key])
  return copied
}

/** Whether two results are certainly the same. */
export function same(a: unknown, b: unknown): boolean {
  if (Object.is(a, b)) return true
  if (typeof a !== 'object' || typeof b !== 'object' || a === null || b === null) return false
  if (Array.isArray(a))
    return Array.isArray(b) && a.length === b.length && a.every((item, at) => same(item, b[at]))
  if (isPlainObject(a) && isPlainObject(b)) return same(Object.entries(a), Object.entries(b))
  if (!isDeepStrictEqual(a, b)) return false
  if (a instanceof Date || ArrayBuffer.isView(a) || Object.keys(a).length > 0) return true
  // An instance that keeps its state private, as Temporal's do, can be told from another only by its text.
  const [first, second] = [a, b].map(String)
  return first === second && !first!.startsWith('[object ')
}
