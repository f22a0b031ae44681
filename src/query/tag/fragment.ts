import { types } from 'node:util'
import { tokenize, WORD_CHARACTER } from '../../scanner/tokens.js'
import { Splicer } from './splicer.js'

const MAX_PARAMETERS = 65_535

/**
 * The key under which a fragment gives the text around its values. Every installed copy of the library has the
 * same symbol, so each can splice in the others' fragments. JSON from a request cannot hold a symbol, so an
 * object that only looks like a fragment stays a value. Its meaning must never change.
 */
const AROUND: unique symbol = Symbol.for('pg-ambient.sql.around')

export class Fragment {
  readonly text: string
  readonly values: unknown[]
  /** The text around the values: one more than there are values. */
  readonly #around: readonly string[]

  constructor(around: readonly string[], values: unknown[], text: string = number(around)) {
    if (values.length > MAX_PARAMETERS) {
      throw new RangeError(
        `sql: ${values.length} parameters are more than the ${MAX_PARAMETERS} that a statement can have. ` +
          'Split it, pass an array as one parameter, or use db.copyFrom().',
      )
    }
    this.text = text
    this.values = values
    this.#around = around
  }

  get [AROUND](): readonly string[] {
    return this.#around
  }

  /** `pg` calls this on a parameter, which it would otherwise store as JSON. */
  toPostgres(): never {
    throw new TypeError(
      'sql: a piece of SQL cannot be a parameter. Interpolate it in the sql tag. If you did, that tag is from ' +
        'an older copy of pg-ambient: see `npm ls pg-ambient`.',
    )
  }

  static is(value: unknown): value is Fragment {
    return typeof value === 'object' && value !== null && AROUND in value
  }

  /** Puts `items` between `strings`, of which there is one more. */
  static weave(strings: readonly string[], items: readonly unknown[]): Fragment {
    const splicer = new Splicer()
    splicer.addText(strings[0]!)
    items.forEach((item, index) => {
      if (Fragment.is(item)) {
        item[AROUND].forEach((text, at) => {
          if (at > 0) splicer.addValue(item.values[at - 1])
          splicer.addText(text)
        })
        // A comment at the fragment's end would swallow what follows it, such as the rest of a WHERE.
        if (endsInLineComment(item.text)) splicer.addText('\n')
      } else {
        splicer.addValue(item)
      }
      splicer.addText(strings[index + 1]!)
    })
    return new Fragment(splicer.around, splicer.values)
  }
}

export function endsInLineComment(text: string): boolean {
  if (!text.includes('--')) return false
  const last = [...tokenize(text)].at(-1)!
  return last.kind === 'comment' && last.end === text.length && text[last.start] === '-'
}

/** A `$1` that was written by hand would silently get the first interpolated value. */
function checkNumbering(around: readonly string[], text: string): void {
  if (around.length === 1 || !around.some((piece) => /\$\d/.test(piece))) return
  if ([...tokenize(text)].filter(({ kind }) => kind === 'parameter').length < around.length) return
  throw new TypeError('sql: a query cannot mix $1 with interpolated values. Interpolate them all.')
}

/** A space keeps a parameter from running into a word or number beside it, as in `LIMIT$1` or `$12`. */
function number(around: readonly string[]): string {
  const numbered = around.reduce((text, next, index) => {
    const before = WORD_CHARACTER.test(around[index - 1]!.at(-1) ?? '') ? ' ' : ''
    return `${text}${before}$${index}${WORD_CHARACTER.test(next[0] ?? '') ? ' ' : ''}${next}`
  })
  checkNumbering(around, numbered)
  return numbered
}

/** The first release's fragments have no mark but their class, and keep their pieces to themselves. */
function isOlderFragment(value: object): boolean {
  const { text, values } = value as Partial<Fragment>
  if (typeof text !== 'string' || !Array.isArray(values)) return false
  // A bundler may put an underscore before the name of a class, or a number after it.
  return /^_?Fragment\$?\d*$/.test((Object.getPrototypeOf(value) as object | null)?.constructor?.name ?? '')
}

/** What keeps `value` from being a parameter, as the end of a sentence. `pg` would send each as something else. */
export function flawOf(value: unknown): string | undefined {
  if (value === undefined) return 'undefined. Pass null for SQL NULL.'
  if (typeof value === 'function' || typeof value === 'symbol') return `a ${typeof value}, not a value.`
  if (typeof value !== 'object' || value === null) return undefined
  if (Array.isArray(value)) {
    for (const item of value) {
      const flaw = flawOf(item)
      if (flaw) return `an array with an item that is ${flaw}`
    }
    return undefined
  }
  if (types.isPromise(value)) return 'a promise, not a value.'
  if (Fragment.is(value))
    return 'a piece of SQL, not a value. In the sql tag, use sql.join() for a list of them.'
  if (isOlderFragment(value))
    return 'a piece of SQL from an older copy of pg-ambient. Install one version: see `npm ls pg-ambient`.'
  return undefined
}
