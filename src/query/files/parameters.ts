import { spell } from '../../scanner/split.js'
import type { Token } from '../../scanner/tokens.js'

/** A `:name` or `:user.name` in a file. */
export interface NamedParameter {
  readonly name: string
  readonly start: number
  readonly end: number
}

/** What a colon stands directly inside. */
interface Nesting {
  readonly kind: 'subscript' | 'json object' | 'case' | 'operator' | 'other'
  /** Whether this subscript, or this argument of a JSON constructor, has had the one colon of its own. */
  hasColon?: boolean
  /** The `:a` of `list[:a`, which is a slice unless another colon turns out to be. */
  leading?: NamedParameter | undefined
}

/** Reserved words that an operand follows. None can name a column without quotes. */
const BEFORE_OPERAND = new Set(
  'and or not case when then else in like ilike from to symmetric asymmetric variadic array'.split(' '),
)
/** These are operators after an operand, and anywhere else the name of a column. */
const INFIX = new Set(['between', 'escape', 'zone', 'value'])

function nestingAt(word: string, before: string, afterOperand: boolean): Nesting['kind'] {
  if (word === '[') return afterOperand ? 'subscript' : 'other'
  if (before === 'json_object' || before === 'json_objectagg') return 'json object'
  return before === 'operator' ? 'operator' : 'other'
}

/** The name that follows the colon at `index` with no space, and the fields that follow it in the same way. */
function nameAfter(source: string, tokens: readonly Token[], index: number): NamedParameter | undefined {
  const touches = (at: number): boolean => tokens[at]?.start === tokens[at - 1]!.end
  const isName = (at: number): boolean => touches(at) && tokens[at]!.kind === 'word'
  if (!isName(index + 1)) return undefined
  let last = index + 1
  while (touches(last + 1) && source[tokens[last + 1]!.start] === '.' && isName(last + 2)) last += 2
  const [{ start }, { end }] = [tokens[index]!, tokens[last]!]
  return { name: source.slice(start + 1, end), start, end }
}

/**
 * The `:name` parameters among one statement's tokens. PostgreSQL's grammar has a colon in two places, and there
 * it is no parameter: between the bounds of a slice, and between a key and its value in `JSON_OBJECT`.
 */
export function namedParameters(source: string, tokens: readonly Token[]): NamedParameter[] {
  const found: NamedParameter[] = []
  const open: Nesting[] = []
  let afterOperand = false
  let [before, earlier] = ['', '']
  let nameEnd = 0

  for (const [index, token] of tokens.entries()) {
    if (token.start < nameEnd) continue
    const inside = open.at(-1)
    // After a dot, even a reserved word is only a name.
    const word = before === '.' && token.kind === 'word' ? 'name' : spell(source, token)
    let endsOperand: boolean = token.kind !== 'symbol' && !BEFORE_OPERAND.has(word)

    if (word === '(' || word === '[') open.push({ kind: nestingAt(word, before, afterOperand) })
    else if (word === 'case' && inside) open.push({ kind: 'case' })
    else if (word === 'end' && inside?.kind === 'case') open.pop()
    else if (word === ')' || word === ']') {
      // `case` can also be a column's label, and then it has no END.
      while (open.at(-1)?.kind === 'case') open.pop()
      endsOperand = open.pop()?.kind !== 'operator'
    } else if (word === ',' && inside) inside.hasColon = false
    else if (INFIX.has(word)) {
      endsOperand = !(afterOperand || (word === 'between' && before === 'not' && earlier !== '['))
      if (word === 'value' && !endsOperand && inside?.kind === 'json object') inside.hasColon = true
    } else if (word === ':') {
      const parameter = nameAfter(source, tokens, index)
      const mayHaveColon = inside?.kind === 'subscript' || inside?.kind === 'json object'
      if (inside?.kind === 'subscript' && before === '[') {
        inside.leading = parameter
        inside.hasColon = !parameter
      } else if (mayHaveColon && afterOperand && !inside.hasColon) {
        inside.hasColon = true
        if (inside.leading) found.push(inside.leading)
      } else if (parameter) {
        found.push(parameter)
        nameEnd = parameter.end
        endsOperand = true
      }
    }
    ;[afterOperand, earlier, before] = [endsOperand, before, word]
  }
  return found.sort((a, b) => a.start - b.start)
}
