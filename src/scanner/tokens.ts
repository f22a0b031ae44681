export type TokenKind =
  | 'word' // a keyword or an unquoted identifier
  | 'identifier' // a quoted one
  | 'string' // quoted or dollar-quoted
  | 'number'
  | 'parameter' // $1
  | 'comment'
  | 'symbol' // one character, or ::
  | 'unterminated' // a quote or comment that runs to the end of the text

export interface Token {
  readonly kind: TokenKind
  readonly start: number
  readonly end: number
}

/** A character that can stand inside an unquoted name. */
export const WORD_CHARACTER = /[\w$\u0080-\uffff]/

const SPACE = /[ \t\n\r\f\v]+/y
const WORD = /[A-Za-z_\u0080-\uffff][\w$\u0080-\uffff]*/y
const NUMBER = /\d+/y
const PARAMETER = /\$\d+/y
const DOLLAR_QUOTE = /\$(?:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$/y
const LINE_COMMENT = /--[^\n\r]*/y
const NOT_FOUND = -1

function endOf(pattern: RegExp, text: string, start: number): number {
  pattern.lastIndex = start
  return pattern.test(text) ? pattern.lastIndex : NOT_FOUND
}

/** A string goes on, under the same escaping rules, at a quote that follows a line break. */
function continuation(text: string, from: number): number {
  let at = from
  for (;;) {
    const end = Math.max(endOf(SPACE, text, at), endOf(LINE_COMMENT, text, at))
    if (end === NOT_FOUND) break
    at = end
  }
  return text[at] === "'" && /[\n\r]/.test(text.slice(from, at)) ? at : NOT_FOUND
}

function endOfQuote(text: string, start: number, backslashes: boolean): number {
  const quote = text[start]
  for (let at = start + 1; at < text.length; at++) {
    if (text[at] === quote) {
      const next = text[at + 1] === quote ? at + 1 : quote === "'" ? continuation(text, at + 1) : NOT_FOUND
      if (next === NOT_FOUND) return at + 1
      at = next
    } else if (backslashes && text[at] === '\\') {
      at++
    }
  }
  return NOT_FOUND
}

function endOfBlockComment(text: string, start: number): number {
  let depth = 0
  for (let at = start; at < text.length; at++) {
    if (text.startsWith('/*', at)) depth++
    else if (text.startsWith('*/', at)) depth--
    else continue
    at++
    if (depth === 0) return at + 1
  }
  return NOT_FOUND
}

function read(text: string, at: number, backslashes: boolean): [TokenKind, number] {
  const char = text[at]
  const next = text[at + 1]
  if (char === "'") return ['string', endOfQuote(text, at, backslashes)]
  if (char === '"') return ['identifier', endOfQuote(text, at, false)]
  if ((char === 'e' || char === 'E') && next === "'") return ['string', endOfQuote(text, at + 1, true)]
  if (char === '-' && next === '-') return ['comment', endOf(LINE_COMMENT, text, at)]
  if (char === '/' && next === '*') return ['comment', endOfBlockComment(text, at)]
  if (char === ':' && next === ':') return ['symbol', at + 2]
  let end: number
  if ((end = endOf(WORD, text, at)) !== NOT_FOUND) return ['word', end]
  if ((end = endOf(NUMBER, text, at)) !== NOT_FOUND) return ['number', end]
  if ((end = endOf(PARAMETER, text, at)) !== NOT_FOUND) return ['parameter', end]
  if ((end = endOf(DOLLAR_QUOTE, text, at)) !== NOT_FOUND) {
    const closing = text.indexOf(text.slice(at, end), end)
    return ['string', closing === NOT_FOUND ? NOT_FOUND : closing + end - at]
  }
  return ['symbol', at + 1]
}

/**
 * Cuts SQL into tokens where PostgreSQL would, leaving out white space.
 * `backslashes` reads plain strings as a server with `standard_conforming_strings = off` does.
 */
export function* tokenize(text: string, backslashes = false): Generator<Token> {
  for (let start = 0; ;) {
    start = Math.max(start, endOf(SPACE, text, start))
    if (start >= text.length) return
    const [kind, end] = read(text, start, backslashes)
    const token: Token =
      end === NOT_FOUND ? { kind: 'unterminated', start, end: text.length } : { kind, start, end }
    yield token
    start = token.end
  }
}
