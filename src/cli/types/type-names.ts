import type { Catalog } from '../catalog.js'

/** The types that a generated file declares, if it uses them. */
export const HELPERS = {
  Json: 'export type Json = null | boolean | number | string | Json[] | { [key: string]: Json }',
  JsonParameter: `/** A string must hold JSON already. Pass an array as JSON.stringify(array): pg would send it as an SQL array. */
export type JsonParameter = string | number | boolean | { readonly [key: string]: unknown } | (object & { readonly [Symbol.iterator]?: never })`,
  Interval: `export interface Interval {
  years?: number
  months?: number
  days?: number
  hours?: number
  minutes?: number
  seconds?: number
  milliseconds?: number
  toPostgres(): string
  toISO(): string
  toISOString(): string
}`,
}

function byName(table: Record<string, string>): ReadonlyMap<string, string> {
  return new Map(
    Object.entries(table).flatMap(([type, names]) => names.split(' ').map((name) => [name, type])),
  )
}

/** What `pg`'s default parsers make of each built-in type. Any other comes as a string. `_int4` is `int4[]`. */
const PARSED = byName({
  boolean: 'bool _bool',
  number: 'int2 int4 oid float4 float8 _int2 _int4 _oid _float4 _float8 _numeric',
  Date: 'date timestamp timestamptz _date _timestamp _timestamptz',
  Buffer: 'bytea _bytea',
  Json: 'json jsonb _json _jsonb',
  Interval: 'interval _interval',
  '{ x: number; y: number }': 'point _point',
  '{ x: number; y: number; radius: number }': 'circle',
  string: '_int8 _text _varchar _bpchar _regproc _uuid _money _time _timetz _inet _cidr _macaddr _numrange',
})

/** What `pg` turns into a valid value of each built-in type. Any other takes a string. */
const ACCEPTED = byName({
  boolean: 'bool',
  number: 'int2 int4 oid float4 float8',
  'string | number | bigint': 'int8 numeric',
  'string | number': 'money',
  'Date | string': 'date timestamp timestamptz',
  Uint8Array: 'bytea',
  JsonParameter: 'json jsonb',
  'Interval | string': 'interval',
})

/** A string as TypeScript source. */
export function quoted(text: string): string {
  return `'${JSON.stringify(text).slice(1, -1).replaceAll('\\"', '"').replaceAll("'", "\\'")}'`
}

function unionOf(labels: string[]): string {
  return labels.map(quoted).join(' | ') || 'never'
}

/** Spells PostgreSQL's types in TypeScript, and remembers which helpers that took. */
export class TypeNames {
  readonly helpers = new Set<keyof typeof HELPERS>()
  readonly #catalog: Catalog
  readonly #overrides: ReadonlyMap<number, string>

  constructor(catalog: Catalog, overrides: ReadonlyMap<number, string>) {
    this.#catalog = catalog
    this.#overrides = overrides
  }

  /** The type of a column's values. PostgreSQL describes a column of a domain by the domain's base type. */
  column(oid: number): string {
    const override = this.#overrides.get(oid)
    if (override) return /=>|\bextends\b/.test(override) ? `(${override})` : override
    const { builtIn, element, labels } = this.#catalog.types.get(oid)!
    if (labels) return unionOf(labels)
    const parsed = this.#using(PARSED.get(builtIn ?? ''))
    if (!parsed) return 'string'
    return element ? `(${parsed} | null)[]` : parsed
  }

  parameter(oid: number): string {
    const { builtIn, base, element, labels } = this.#catalog.types.get(oid)!
    if (base) return this.parameter(base)
    if (labels) return unionOf(labels)
    // `pg` puts commas between an array's items, where boxes need semicolons.
    if (element && builtIn !== '_box') return `readonly (${this.parameter(element)} | null)[]`
    return this.#using(ACCEPTED.get(builtIn ?? '')) ?? 'string'
  }

  #using(type: string | undefined): string | undefined {
    const name = type?.split(' ')[0] ?? ''
    if (name in HELPERS) this.helpers.add(name as keyof typeof HELPERS)
    return type
  }
}
