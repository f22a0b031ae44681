import { scan } from '../../scanner/scan.js'
import { split } from '../../scanner/split.js'
import { tokenize, type Token } from '../../scanner/tokens.js'
import { warnOnce } from '../../warnings.js'
import { decode, placeOf, type Problem } from './decode.js'
import { labelled, readQuery, type FileQuery } from './file-query.js'
import { findMarkers, type Marker } from './markers.js'
import { isUsableName } from './names.js'

export interface SqlFile {
  readonly path: string
  readonly source: string
  /** What the file's own function runs. A file of several queries that return or change rows has none. */
  readonly whole: FileQuery | undefined
  /** The queries that a `-- name:` line starts, by the names of their functions. */
  readonly named: ReadonlyMap<string, FileQuery>
  /** Whether `whole` is more than one query. */
  readonly several: boolean
  /** If there are any, the file cannot be loaded. */
  readonly problems: readonly Problem[]
}

export const HOLDS_CONTROL = 'it holds transaction control. Call it inside db.transaction() instead.'

const ROW_VERBS = new Set(
  '( select with values table insert update delete merge truncate copy call execute explain fetch show'.split(
    ' ',
  ),
)
const WRITES = /\b(?:insert\s+into|delete\s+from|merge\s+into|truncate|update\s[^;]*?\sset)\s/i

function touchesRows({ text, parameters, returns }: FileQuery): boolean {
  if (parameters !== 0 || returns === 'cursor') return true
  return split(text).spans.some(
    ({ words: [verb], first, end }) =>
      ROW_VERBS.has(verb!) || (verb === 'do' && WRITES.test(text.slice(first, end))),
  )
}

/** Pasting brings these in. PostgreSQL would read one as part of a name, or fail with an error that hides it. */
function findInvisible(source: string, tokens: Token[]): Problem | undefined {
  for (const { kind, start, end } of tokens) {
    if (kind !== 'word' && kind !== 'symbol') continue
    const found = /[\p{Cc}\p{Z}\u200b\u200e\u200f\u2060\ufeff]/u.exec(source.slice(start, end))
    if (!found) continue
    const code = found[0].charCodeAt(0).toString(16).toUpperCase().padStart(4, '0')
    const { line } = placeOf(source, start)
    return {
      at: start + found.index,
      message: `line ${line} has the invisible character U+${code}. Retype it.`,
    }
  }
  return undefined
}

/** What keeps a text from being read as SQL at all. */
function findUnreadable(source: string, tokens: Token[]): Problem | undefined {
  const last = tokens.at(-1)
  if (last?.kind === 'unterminated') {
    const { line } = placeOf(source, last.start)
    return { at: last.start, message: `the quote or comment that opens on line ${line} is never closed.` }
  }
  if (split(source).spans.length === 0)
    return { at: 0, message: 'it is empty. Write a query in it, or remove it.' }
  return findInvisible(source, tokens)
}

function findControl({ text, first, locate }: FileQuery): Problem | undefined {
  const index = scan(text).commands.findIndex(({ control }) => control)
  if (index < 0) return undefined
  return { at: index === 0 ? first : locate(split(text).spans[index]!.first), message: HOLDS_CONTROL }
}

/** A `-- returns:` written above its `-- name:` line would silently give its shape to the query before. */
function findStrayShape(source: string, from: number, { start }: Marker): Problem | undefined {
  const above = source.slice(from, start)
  const tokens = [...tokenize(above)]
  const trailing = tokens.slice(tokens.findLastIndex(({ kind }) => kind !== 'comment') + 1)
  for (const [shape, at] of labelled('returns', above, trailing)) {
    // At the top of a file, it may say that the file as a whole returns nothing.
    if (from === 0 ? /^(?:none|any)$/i.test(shape) : /\n\s*\n/.test(above.slice(at))) continue
    const { line } = placeOf(source, from + at)
    return {
      at: from + at,
      message: `the "returns:" on line ${line} belongs below its query's "name:" line.`,
    }
  }
  return undefined
}

/** A query under `-- Name: b` would run as a part of the query above it. pg_dump's lines go on with `; Type:`. */
function warnOfCapitals(path: string, source: string, tokens: Token[]): void {
  const comment = tokens.find(
    ({ kind, start, end }) =>
      kind === 'comment' && /^--\s*N(ame|AME)\s*:\s*[^\s;]+\s*$/.test(source.slice(start, end)),
  )
  if (!comment) return
  const { line } = placeOf(source, comment.start)
  warnOnce(
    'NAME_IN_CAPITALS',
    `${path}: the comment on line ${line} starts no query. If it should, write "-- name:".`,
  )
}

function readNamed(source: string, markers: Marker[], problems: Problem[]): Map<string, FileQuery> {
  const named = new Map<string, FileQuery>()
  for (const [index, marker] of markers.entries()) {
    const { name, start, statement } = marker
    const end = markers[index + 1]?.start ?? source.length
    const refuse = (why: string): void =>
      void problems.push({
        at: start,
        message: `the query "${name}" on line ${placeOf(source, start).line} ${why}`,
      })
    const stray = markers.length > 1 && findStrayShape(source, markers[index - 1]?.start ?? 0, marker)
    if (stray) problems.push(stray)
    if (statement >= end || split(source.slice(start, end)).spans.length === 0)
      refuse('is empty. Write it, or remove its name.')
    else if (named.has(name)) refuse('has the name of an earlier one. Rename one.')
    else if (!isUsableName(name)) refuse('cannot have that name. Rename it.')
    else named.set(name, readQuery(source, start, end, problems))
  }
  return named
}

/** Reads a file's queries. It throws nothing: what is wrong is in `problems`. */
export function parseSqlFile(path: string, bytes: Uint8Array): SqlFile {
  const { source, problem } = decode(bytes)
  const tokens = [...tokenize(source)]
  const unreadable = problem ?? findUnreadable(source, tokens)
  if (unreadable)
    return { path, source, whole: undefined, named: new Map(), several: false, problems: [unreadable] }

  const problems: Problem[] = []
  const markers = findMarkers(source, tokens)
  if (markers.length > 0) warnOfCapitals(path, source, tokens)
  const unnamed = split(source.slice(0, markers[0]?.start ?? 0)).spans[0]
  let whole: FileQuery | undefined
  let named: Map<string, FileQuery>
  if (markers.length > 1) {
    named = readNamed(source, markers, problems)
    // Its problems as one query, such as two shapes, do not count: each named query has been read for its own.
    whole = readQuery(source, 0, source.length, [])
    if ([whole, ...named.values()].some(touchesRows)) whole = undefined
    if (unnamed && !whole) {
      const { line } = placeOf(source, unnamed.first)
      const message = `the statement on line ${line} has no "-- name:" line, so nothing would run it. Name it.`
      problems.push({ at: unnamed.first, message })
    }
  } else {
    const query = (whole = readQuery(source, 0, source.length, problems))
    const usable = markers.filter(({ name }) => isUsableName(name))
    named = unnamed ? readNamed(source, usable, []) : new Map(usable.map(({ name }) => [name, query]))
  }
  const control = (whole ? [whole] : [...named.values()]).flatMap((query) => findControl(query) ?? [])
  const several = markers.length + (unnamed ? 1 : 0) > 1
  return { path, source, whole, named, several, problems: [...control, ...problems] }
}
