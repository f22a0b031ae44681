import type { Readable, Writable } from 'node:stream'
import { checkOptions, rules } from '../options.js'
import { runtimeOf } from '../session/runtime.js'
import type { Database } from '../types.js'
import { LargeObjectReader } from './reader.js'
import { LargeObjectWriter } from './writer.js'

const MAX_OID = 2 ** 32 - 1

/**
 * A stream into a new large object, which has the object's `oid` once it has finished. Outside a transaction
 * it finishes only once the object is committed. If it fails or is destroyed, no object is left.
 */
export function writeLargeObject(db: Database): Writable & { readonly oid: number | undefined } {
  // eslint-disable-next-line prefer-rest-params -- The type has no second parameter, but a JavaScript caller may pass one.
  if (arguments[1] !== undefined)
    throw new TypeError('writeLargeObject: it takes no options, and always makes a new object')
  return new LargeObjectWriter(runtimeOf('writeLargeObject', db))
}

/** A stream of a large object's bytes, as they were at its first read. `end` is inclusive, as in `node:fs`. */
export function readLargeObject(
  db: Database,
  oid: number,
  range?: { start?: number | undefined; end?: number | undefined },
): Readable {
  const runtime = runtimeOf('readLargeObject', db)
  if (!Number.isInteger(oid) || oid < 1 || oid > MAX_OID) {
    throw new TypeError(`readLargeObject: the oid must be a whole number from 1 to ${MAX_OID}`)
  }
  checkOptions('readLargeObject', range, { start: rules.count, end: rules.limit })
  const { start = 0, end = Infinity } = range ?? {}
  if (end < start) throw new TypeError('readLargeObject: option "end" must not be below "start"')
  return new LargeObjectReader(runtime, oid, start, end - start + 1)
}
