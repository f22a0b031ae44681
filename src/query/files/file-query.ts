import { definesRoutine, split, type Span } from '../../scanner/split.js'
import { tokenize, WORD_CHARACTER, type Token } from '../../scanner/tokens.js'
import { SHAPE_NAMES, type Shape } from '../shapes.js'
import type { Problem } from './decode.js'
import { namedParameters, type NamedParameter } from './parameters.js'
import { foreignPlaceholders, type Placeholder } from './placeholders.js'

/** One query of a file, with its `:name` parameters rewritten as `$n`. Offsets are in the file's source. */
export interface FileQuery {
  readonly text: string
  readonly returns: Shape | 'cursor'
  /** The names in order of their numbers, or how many positional parameters it has. */
  readonly parameters: readonly string[] | number
  /** What its `-- nullable:` comments list. */
  readonly nullable: readonly { name: string; at: number }[]
  readonly placeholders: readonly Placeholder[]
  /** Where its first token stands. */
  readonly first: number
  /** Where an offset of `text` stands. */
  readonly locate: (offset: number) => number
}

const RETURNS: FileQuery['returns'][] = [...SHAPE_NAMES, 'cursor']

/** What each comment says after `label:`, to the end of that line. */
export function* labelled(label: string, text: string, tokens: Iterable<Token>): Generator<[string, number]> {
  const pattern = new RegExp(String.raw`^[-/*\s]*${label}\s*:(.*?)(?:\*/)?$`, 'gim')
  for (const { kind, start, end } of tokens) {
    if (kind !== 'comment') continue
    for (const match of text.slice(start, end).matchAll(pattern)) yield [match[1]!.trim(), start]
  }
}

function shapeOf(text: string, tokens: Token[], report: (problem: Problem) => void): FileQuery['returns'] {
  let found: FileQuery['returns'] | undefined
  // The whole rest of the line counts, so that "one or none" and "one row per day" are not read as "one".
  for (const [said, at] of labelled('returns', text, tokens)) {
    const shape = RETURNS.find((name) => name.toLowerCase() === said.replace(/[\W_]/g, '').toLowerCase())
    if (!shape) report({ at, message: `"returns: ${said}" is not one of ${RETURNS.join(', ')}.` })
    else if (found && found !== shape) report({ at, message: 'it has more than one "returns:" comment.' })
    found ??= shape
  }
  return found ?? 'any'
}

/** The tokens of each statement that can take parameters. In a function's body or a PREPARE, `$1` is its own. */
function* parameterised(spans: Span[], tokens: Token[]): Generator<Token[]> {
  let next = 0
  for (const { end, words } of spans) {
    const from = next
    while (next < tokens.length && tokens[next]!.start < end) next++
    if (!definesRoutine(words) && words[0] !== 'prepare') yield tokens.slice(from, next)
  }
}

function rewrite(
  written: string,
  named: NamedParameter[],
): Pick<FileQuery, 'text' | 'locate'> & { names: string[] } {
  const names = [...new Set(named.map(({ name }) => name))]
  /** From each of these offsets of the new text on, the written one is `shift` further. */
  const shifts: { from: number; shift: number }[] = []
  let text = ''
  let copied = 0
  for (const { name, start, end } of named) {
    // The space keeps `LIMIT:n` from becoming the word `LIMIT$1`.
    text += written.slice(copied, start) + (WORD_CHARACTER.test(written[start - 1] ?? '') ? ' ' : '')
    shifts.push({ from: text.length, shift: start - text.length })
    text += `$${names.indexOf(name) + 1}`
    shifts.push({ from: text.length, shift: end - text.length })
    copied = end
  }
  const locate = (offset: number): number =>
    offset + (shifts.findLast(({ from }) => from <= offset)?.shift ?? 0)
  return { text: text + written.slice(copied), names, locate }
}

/** Reads the query between two offsets of a file, and adds what is wrong with it to `problems`. */
export function readQuery(source: string, start: number, end: number, problems: Problem[]): FileQuery {
  const written = source.slice(start, end)
  const report = ({ at, message }: Problem): void => void problems.push({ at: start + at, message })
  const all = [...tokenize(written)]
  const tokens = all.filter(({ kind }) => kind !== 'comment')
  const { spans } = split(written)
  const statements = [...parameterised(spans, tokens)]

  const named = statements.flatMap((statement) => namedParameters(written, statement))
  const numbered = statements.flat().filter(({ kind }) => kind === 'parameter')
  const count = numbered.reduce(
    (most, token) => Math.max(most, Number(written.slice(token.start + 1, token.end))),
    0,
  )
  const { text, names, locate } = rewrite(written, named)
  const returns = shapeOf(written, all, report)
  if (names.length > 0 && count > 0) {
    report({ at: numbered[0]!.start, message: 'it mixes :name and $1 parameters. Use one kind.' })
  }
  if (spans.length > 1 && (names.length + count > 0 || returns === 'cursor')) {
    report({
      at: spans[1]!.first,
      message:
        'a query with parameters, or a cursor, must be a single statement. Give each a "-- name:" line or a file.',
    })
  }
  return {
    text,
    returns,
    parameters: names.length > 0 ? names : count,
    nullable: [...labelled('nullable', written, all)].flatMap(([list, at]) =>
      (list.match(/[^\s,:]+/g) ?? []).map((name) => ({ name, at: start + at })),
    ),
    placeholders: statements
      .flatMap((statement) => foreignPlaceholders(written, statement))
      .map((placeholder) => ({ ...placeholder, at: start + placeholder.at })),
    first: start + (spans[0]?.first ?? 0),
    locate: (offset) => start + locate(offset),
  }
}
