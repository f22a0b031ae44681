import { isPromise } from './errors.js'
import { checkSetting } from './setting-values.js'
import { warnOnce } from './warnings.js'

/** What one option accepts. `expected` completes the sentence "it must be ...". */
export interface Rule {
  readonly expected: string
  accepts(value: unknown): boolean
}

export type Rules = Record<string, Rule>

/** Node fires a timer with a longer delay at once. */
const LONGEST_TIMER = 2 ** 31 - 1
const ISOLATION_LEVELS: unknown[] = ['read committed', 'repeatable read', 'serializable']

function ofType(type: string): Rule {
  return { expected: `a ${type}`, accepts: (value) => typeof value === type }
}

function isCount(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0
}

function isMillis(value: unknown): value is number {
  return typeof value === 'number' && value >= 0 && value <= LONGEST_TIMER
}

export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false
  const prototype: unknown = Object.getPrototypeOf(value)
  return prototype === null || Object.getPrototypeOf(prototype) === null
}

export const rules = {
  boolean: ofType('boolean'),
  function: ofType('function'),
  string: ofType('string'),
  count: { expected: 'a whole number, 0 or more', accepts: isCount },
  positiveCount: { expected: 'a whole number, 1 or more', accepts: (value) => isCount(value) && value > 0 },
  limit: {
    expected: 'a whole number, 0 or more, or Infinity',
    accepts: (value) => isCount(value) || value === Infinity,
  },
  millis: { expected: `a number of milliseconds from 0 to ${LONGEST_TIMER}`, accepts: isMillis },
  positiveMillis: {
    expected: `a number of milliseconds above 0 and up to ${LONGEST_TIMER}`,
    accepts: (value) => isMillis(value) && value > 0,
  },
  signal: { expected: 'an AbortSignal', accepts: (value) => value instanceof AbortSignal },
} satisfies Rules

export const identityRules = {
  settings: {
    expected: "a plain object of setting names and text, such as { 'app.tenant': '42' }",
    accepts: areSettings,
  },
  group: rules.string,
} satisfies Rules

export const sessionRules = {
  maxConcurrency: rules.limit,
  name: rules.string,
  signal: rules.signal,
  timeoutMillis: rules.positiveMillis,
  ...identityRules,
  after: {
    expected: 'a token from db.position()',
    accepts: (value) => typeof value === 'string' && /^[0-9A-F]{1,8}-[0-9A-F]{1,8}$/.test(value),
  },
} satisfies Rules

export const transactionRules = {
  isolation: {
    expected: "'read committed', 'repeatable read' or 'serializable'",
    accepts: (value) => ISOLATION_LEVELS.includes(value),
  },
  readOnly: rules.boolean,
  deferrable: rules.boolean,
  retry: rules.count,
  durable: rules.boolean,
  timeoutMillis: rules.positiveMillis,
  signal: rules.signal,
  replica: rules.boolean,
} satisfies Rules

/** Throws instead of answering false, to name the one setting that is wrong. */
function areSettings(value: unknown): boolean {
  if (!isPlainObject(value)) return false
  for (const name of Object.keys(value)) checkSetting(name, value[name])
  return true
}

/** Throws a TypeError that names an unknown option or a bad value. Values stay out of the message. */
export function checkOptions(where: string, options: unknown, known: Rules): void {
  if (options === undefined) return
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw new TypeError(`${where}: the options must be an object`)
  }
  // It has no keys, so it would pass for no options, and the work would run without its settings.
  if (isPromise(options)) throw new TypeError(`${where}: the options are a promise. Await it first.`)
  for (const name of Object.keys(options)) {
    const rule = Object.hasOwn(known, name) ? known[name] : undefined
    if (rule === undefined) {
      throw new TypeError(`${where}: unknown option "${name}". Known: ${Object.keys(known).join(', ')}`)
    }
    const value = (options as Record<string, unknown>)[name]
    if (value !== undefined && !rule.accepts(value)) {
      throw new TypeError(`${where}: option "${name}" must be ${rule.expected}`)
    }
  }
}

export function checkFunction(where: string, fn: unknown): void {
  if (typeof fn === 'function') return
  const got = isPromise(fn) ? 'a promise: pass the function without calling it' : typeof fn
  throw new TypeError(`${where}: expected a function, got ${got}`)
}

/** A generator's body runs when it is iterated, which is after its function has returned. */
function isGenerator(fn: unknown): boolean {
  const tag = (fn as { [Symbol.toStringTag]?: unknown })[Symbol.toStringTag]
  return tag === 'GeneratorFunction' || tag === 'AsyncGeneratorFunction'
}

function generatorAdvice(where: string): string {
  return (
    `${where}: a generator's body runs only when it is iterated, and so outside this call. ` +
    'Pass an async function that iterates it.'
  )
}

/** As `checkFunction`, for a function whose whole body must run inside the call. */
export function checkEagerFunction(where: string, fn: unknown): void {
  checkFunction(where, fn)
  if (isGenerator(fn)) throw new TypeError(generatorAdvice(where))
}

export function warnOfGenerator(where: string, fn: unknown): void {
  if (isGenerator(fn)) warnOnce('GENERATOR_FUNCTION', generatorAdvice(where))
}
