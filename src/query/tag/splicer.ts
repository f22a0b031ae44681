import { tokenize } from '../../scanner/tokens.js'
import { warnOnce } from '../../warnings.js'

/** The last character of one piece and the first of the next, where the two could be part of one token. */
const MAY_FUSE = /^(?:[\w$\u0080-\uffff]{2}|[bBeEnNxX']'|""|::|\d\.|\.\d|[-+*/<>=~!@#%^&|`?]{2})$/
const OPERATOR_AT_END = /[-+*/<>=~!@#%^&|`?]{1,63}$/
const OPERATOR_AT_START = /^[-+*/<>=~!@#%^&|`?]+/

/** PostgreSQL reads `=-1` as `=` and `-1`, but `<` and `=` as `<=`, and `%` and `-` as `%-`. */
function operatorsFuse(left: string, right: string): boolean {
  const before = OPERATOR_AT_END.exec(left)?.[0]
  const after = OPERATOR_AT_START.exec(right)?.[0].split(/--|\/\*/)[0]
  if (!before || !after) return false
  return /[~!@#%^&|`?]/.test(before + after) || /[^-+]/.test(after)
}

/** Whether the token `last` and the start of `piece` would be read as one. */
function tokensFuse(last: string, piece: string): boolean {
  // `events_${year}` builds one name on purpose.
  if (last.endsWith('_') || piece.startsWith('_')) return false
  if (/^\d+$/.test(last) && /^(?:\.\d|[A-Za-z])/.test(piece)) return true
  // These letters change what kind of string follows them.
  if (/^[bnx]$/i.test(last) && piece.startsWith("'")) return true
  const [first] = tokenize(last + piece)
  return first!.end > last.length
}

/** Strings pieces of SQL and values together, and sees to it that no two pieces become one token unnoticed. */
export class Splicer {
  /** The text around the values: one more than there are values. */
  readonly around: string[] = ['']
  readonly values: unknown[] = []
  /** The text from the start of a token onwards. What came before it has been looked at. */
  #tail = ''
  #lastCharacter = ''

  addText(piece: string): void {
    if (piece === '') return
    const text = MAY_FUSE.test(this.#lastCharacter + piece[0]!) ? this.#kept(piece) : piece
    this.around[this.around.length - 1] += text
    this.#tail += text
    this.#lastCharacter = piece.at(-1)!
  }

  addValue(value: unknown): void {
    this.values.push(value)
    this.around.push('')
    this.#tail += ' $1 '
    this.#lastCharacter = ''
  }

  /** `piece`, with a space before it if it would otherwise start a comment with what precedes it. */
  #kept(piece: string): string {
    const left = this.#tail
    const token = [...tokenize(left)].at(-1)!
    const last = (this.#tail = left.slice(token.start))
    // Inside quotes or a comment, pieces are meant to run together.
    if (token.kind === 'unterminated' || token.kind === 'comment') return piece
    if (['--', '/*'].includes(last + piece[0]!)) return ` ${piece}`
    const decimal = /\d\.$/.test(left.slice(-2)) && /^\d/.test(piece)
    if (decimal || operatorsFuse(left.slice(-63), piece) || tokensFuse(last, piece)) {
      warnOnce(
        'FRAGMENTS_JOIN',
        'sql: a fragment runs into the text beside it, and PostgreSQL reads the two as one name, number, string ' +
          'or operator. Put a space between them. To make one token, build it in one sql.identifier() or sql.raw().',
      )
    }
    return piece
  }
}
