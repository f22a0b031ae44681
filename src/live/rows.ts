import { isDeepStrictEqual } from 'node:util'
import { isPlainObject } from '../options.js'

/** A copy for one subscriber, which may change it freely. Instances of a type parser's own classes are shared. */
export function copy<Value>(value: Value): Value {
  if (typeof value !== 'object' || value === null) return value
  if (Array.isArray(value)) return value.map(copy) as Value
  if (Buffer.isBuffer(value)) return Buffer.from(value) as Value
  if (value instanceof Date && value.constructor === Date) return new Date(value) as Value
  if (!isPlainObject(value)) return value
  const copied: Record<string, unknown> = { ...value }
  for (const key of Object.keys(copied)) if (typeof copied[key] === 'object') copied[key] = copy(copied[key])
  return copied as Value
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
