import { spell, VERBS } from '../../scanner/split.js'
import type { Token } from '../../scanner/tokens.js'
import { functionName } from './names.js'

/** A comment that starts a named query. */
export interface Marker {
  readonly name: string
  readonly start: number
  /** Where the statement below it starts. For a marker with none, the end of the file. */
  readonly statement: number
  /** Whether the name is several words, and so may be a remark instead. */
  readonly prose: boolean
}

/** Ours, HugSQL's and pgtyped's. pg_dump writes `-- Name:`, which is none. */
const MARKER = /^--+\s*(?:name\s*:|:name\s|@name\s)(.*)|^\/\*(?:[^]*?\s|\**)@name\s+(\S+?)(?=\s|\*\/)/
/** What other loaders write after the name: `:one`, `(id, name)`, `<!`, `^`. */
const ANNOTATION = /\s*[:(].*|[^\p{L}\p{N}]+$/u
/** A statement cannot end in one of these. */
const UNFINISHED = new Set(', as union all intersect except select returning set and or'.split(' '))
/** These can start a statement, but far more often go on with one. */
const CONTINUING = new Set('( set values fetch end'.split(' '))

/** Whether `word` starts a statement, given that the one before it would then end in `before`. */
function startsQuery(word: string, before: string): boolean {
  return VERBS.has(word) && !CONTINUING.has(word) && !UNFINISHED.has(before)
}

function nameIn(comment: string): string | undefined {
  const match = MARKER.exec(comment)
  return (match?.[1] ?? match?.[2])?.replace(ANNOTATION, '').replace(ANNOTATION, '').trim()
}

/**
 * The comments that name a query. Files of other loaders need no semicolon before one. But `-- name: text` may
 * as well describe a column or a parameter, so inside a statement it counts only if a new one plainly follows.
 */
export function findMarkers(source: string, tokens: readonly Token[]): Marker[] {
  const markers: Marker[] = []
  let waiting: { name: string; start: number }[] = []
  let previous: Token | undefined
  let depth = 0

  const settle = (next: Token | undefined): void => {
    const between = !previous || spell(source, previous) === ';'
    const startsAnother =
      markers.length > 0 && next && startsQuery(spell(source, next), spell(source, previous!))
    if (depth === 0 && (between || startsAnother)) {
      // Beside a plain name, a line of several words is a remark, and so is an item of an indented list.
      const plain = waiting.filter(({ name }) => !/\s/.test(name))
      const flush = plain.filter(({ start }) => !/^--\s\s/.test(source.slice(start, start + 4)))
      for (const { name, start } of [flush, plain].find(({ length }) => length > 0) ?? waiting.slice(0, 1)) {
        const statement = next?.start ?? source.length
        markers.push({ name: functionName(name), start, statement, prose: plain.length === 0 })
      }
    }
    waiting = []
  }

  for (const token of tokens) {
    if (token.kind === 'comment') {
      // At the end of a line of SQL, it is a remark on that line.
      const startsLine =
        !previous || source[previous.start] === ';' || source.slice(previous.end, token.start).includes('\n')
      const name = startsLine ? nameIn(source.slice(token.start, token.end)) : undefined
      if (name) waiting.push({ name, start: token.start })
      continue
    }
    if (waiting.length > 0) settle(token)
    if (source[token.start] === '(') depth++
    else if (source[token.start] === ')' && depth > 0) depth--
    previous = token
  }
  if (waiting.length > 0) settle(undefined)

  const filled = markers.filter(({ statement }) => statement < source.length)
  if (new Set(filled.map(({ statement }) => statement)).size > 1) return markers
  // A file with one query loads whatever its comments say.
  return filled.filter(({ prose }) => !prose).slice(-1)
}
