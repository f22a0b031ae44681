import { QueryFileError } from '../errors.js'
import { scan } from '../scanner/scan.js'
import { tokenize, type Token } from '../scanner/tokens.js'
import { SHAPE_NAMES, type Shape } from './shapes.js'
import { WORD_CHARACTER } from './sql.js'

/** A file's query, with its `:name` parameters rewritten as `$n`. */
export interface SqlFile {
  readonly text: string
  readonly returns: Shape | 'cursor'
  /** The names in order of their numbers, or how many positional parameters it has. */
  readonly parameters: readonly string[] | number
}

const RETURNS: SqlFile['returns'][] = [...SHAPE_NAMES, 'cursor']

function problem(path: string, what: string): QueryFileError {
  return new QueryFileError(`${path}: ${what}`)
}

/** SQL starts with an ASCII character, so where its zero byte stands tells the byte order without a mark. */
function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le'
  return (first === 0xfe && second === 0xff) || first === 0 ? 'utf-16be' : 'utf-8'
}

function decodesCleanly(encoding: string, bytes: Buffer): boolean {
  try {
    // UTF-32 decodes as UTF-16 that is full of NULs.
    return !new TextDecoder(encoding, { fatal: true }).decode(bytes).includes('\0')
  } catch {
    return false
  }
}

function lineAt(text: string, at: number): number {
  return text.slice(0, at).split('\n').length
}

function decode(path: string, bytes: Buffer): string {
  const encoding = encodingOf(bytes)
  const text = new TextDecoder(encoding)
    .decode(bytes)
    // Tools may leave a second byte-order mark, and old ones an end-of-file character.
    // eslint-disable-next-line no-control-regex
    .replace(/^\ufeff+|\x1a$/g, '')
    .replace(/\r+\n|\r/g, '\n')
  if (decodesCleanly(encoding, bytes)) return text
  const line = lineAt(text, text.search(/[\0\ufffd]/))
  throw problem(path, `it is not UTF-8 or UTF-16 text (see line ${line}). Save it as UTF-8.`)
}

function shapeOf(path: string, comments: string[]): SqlFile['returns'] {
  const named = new Set<SqlFile['returns']>()
  for (const comment of comments) {
    // The whole rest of the line counts, so that "one or none" and "one row per day" are not read as "one".
    const said = /^[-/*\s]*returns\s*:(.*?)(?:\*\/)?$/im.exec(comment)?.[1]?.trim()
    if (said === undefined) continue
    const shape = RETURNS.find((name) => name.toLowerCase() === said.replace(/[\W_]/g, '').toLowerCase())
    if (!shape) throw problem(path, `"returns: ${said}" is not one of ${RETURNS.join(', ')}.`)
    named.add(shape)
  }
  if (named.size > 1) throw problem(path, 'it has more than one "returns:" comment.')
  return [...named][0] ?? 'any'
}

/** The `:name` parameters. A colon at a bound of an array subscript makes a slice, as it does in SQL. */
function* namedParameters(text: string, tokens: Token[]): Generator<Token> {
  const open: ('subscript' | 'array' | 'parentheses')[] = []
  const textOf = (token: Token | undefined): string => (token ? text.slice(token.start, token.end) : '')
  for (const [index, token] of tokens.entries()) {
    if (token.kind !== 'symbol') continue
    const [previous, next] = [tokens[index - 1], tokens[index + 1]]
    const [before, symbol] = [textOf(previous), textOf(token)]
    const afterOperand = previous?.kind !== 'symbol' || before === ')' || before === ']'
    if (symbol === '(') open.push('parentheses')
    else if (symbol === '[')
      open.push(afterOperand && before.toLowerCase() !== 'array' ? 'subscript' : 'array')
    else if (symbol === ')' || symbol === ']') open.pop()
    if (symbol !== ':' || next?.kind !== 'word' || next.start !== token.end) continue
    const slices = open.at(-1) === 'subscript' && (afterOperand || before === '[')
    const followsJsonKey = previous?.kind === 'string' && previous.end === token.start
    if (!slices && !followsJsonKey) yield { kind: 'parameter', start: token.start, end: next.end }
  }
}

/** Pasting brings these in. PostgreSQL would read one as part of a name, or fail with an error that hides it. */
function refuseInvisible(path: string, source: string, tokens: Token[]): void {
  for (const { kind, start, end } of tokens) {
    if (kind !== 'word' && kind !== 'symbol') continue
    const found = /[\p{Cc}\p{Z}\u200b\u200e\u200f\u2060\ufeff]/u.exec(source.slice(start, end))?.[0]
    if (!found) continue
    const code = found.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0')
    throw problem(path, `line ${lineAt(source, start)} has the invisible character U+${code}. Retype it.`)
  }
}

export function parseSqlFile(path: string, bytes: Buffer): SqlFile {
  const source = decode(path, bytes)
  const all = [...tokenize(source)]
  const tokens = all.filter(({ kind }) => kind !== 'comment')
  const texts = (kind: Token['kind']): string[] =>
    all.filter((token) => token.kind === kind).map(({ start, end }) => source.slice(start, end))

  const { commands, hasControl } = scan(source)
  if (commands.length === 0) throw problem(path, 'it is empty. Write a query in it, or remove it.')
  if (tokens.at(-1)!.kind === 'unterminated') {
    const line = lineAt(source, tokens.at(-1)!.start)
    throw problem(path, `the quote or comment that opens on line ${line} is never closed.`)
  }
  refuseInvisible(path, source, tokens)
  if (hasControl)
    throw problem(path, 'it holds transaction control. Call it inside db.transaction() instead.')

  const names: string[] = []
  let text = ''
  let copied = 0
  for (const { start, end } of namedParameters(source, tokens)) {
    const name = source.slice(start + 1, end)
    if (!names.includes(name)) names.push(name)
    // The space keeps `LIMIT:n` from becoming the word `LIMIT$1`.
    text += `${source.slice(copied, start)}${WORD_CHARACTER.test(source[start - 1] ?? '') ? ' ' : ''}$${names.indexOf(name) + 1}`
    copied = end
  }
  text += source.slice(copied)

  const positional = Math.max(0, ...texts('parameter').map((parameter) => Number(parameter.slice(1))))
  const returns = shapeOf(path, texts('comment'))
  if (names.length > 0 && positional > 0)
    throw problem(path, 'it mixes :name and $1 parameters. Use one kind.')
  if (commands.length > 1 && (names.length + positional > 0 || returns === 'cursor')) {
    throw problem(path, 'a query with parameters, or a cursor, must be a single statement. Split the file.')
  }
  return { text, returns, parameters: names.length > 0 ? names : positional }
}
