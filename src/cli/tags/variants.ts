import { endsInLineComment } from '../../query/tag/fragment.js'
import type { Piece } from './pieces.js'
import type { SyntaxNode } from './syntax.js'

type Value = Extract<Piece, { kind: 'value' }>

/** One statement that a tag can build. */
export interface Variant {
  /** For each of the tag's conditions, the branch that was taken. */
  readonly taken: readonly number[]
  readonly text: string
  /** The values, each with the offsets in `text` of its `$n`. */
  readonly values: readonly (Value & { start: number; end: number })[]
  /** Where an offset of `text` stands in the source. */
  readonly locate: (offset: number) => number
}

const ESCAPE = /\\(?:u\{[^}]*\}|u[\da-fA-F]{4}|x[\da-fA-F]{2}|[^])/y

/** Every piece, at any depth and in every branch. */
export function flatten(pieces: readonly Piece[]): Piece[] {
  return pieces.flatMap((piece) => {
    if (piece.kind === 'tag') return [piece, ...flatten(piece.pieces)]
    return piece.kind === 'choice' ? [piece, ...flatten(piece.branches.flat())] : [piece]
  })
}

export function nestedTags(pieces: readonly Piece[]): SyntaxNode[] {
  return flatten(pieces)
    .flatMap((piece) => (piece.kind === 'tag' ? [piece.node] : []))
    .slice(1)
}

/** The distinct conditions. Two that are written alike take the same branch. */
export function conditionsOf(pieces: readonly Piece[]): string[] {
  return [...new Set(flatten(pieces).flatMap((piece) => (piece.kind === 'choice' ? [piece.condition] : [])))]
}

/** Where the character at `offset` of a template's text is written. */
function writtenOffset(written: string, offset: number): number {
  let at = 0
  for (let read = 0; read < offset && at < written.length;) {
    ESCAPE.lastIndex = at
    const escape = ESCAPE.exec(written)?.[0]
    at += escape?.length ?? 1
    if (escape !== '\\\n') read++
  }
  return at
}

/** The statement for one choice of branches. It ends before the first piece that is only known at run time. */
export function variantOf(pieces: readonly Piece[], conditions: string[], taken: number[]): Variant {
  const places: { start: number; at: number; written?: string | undefined }[] = []
  const values: Variant['values'][number][] = []
  let text = ''
  const add = (piece: Piece): boolean => {
    const start = text.length
    if (piece.kind === 'dynamic') return false
    if (piece.kind === 'choice')
      return piece.branches[taken[conditions.indexOf(piece.condition)] ?? 0]!.every(add)
    if (piece.kind === 'tag') {
      const whole = piece.pieces.every(add)
      if (endsInLineComment(text.slice(start))) text += '\n'
      return whole
    }
    if (piece.kind === 'text') {
      // The tag keeps `-` and `-` from becoming a comment in the same way.
      if (['--', '/*'].includes(text.slice(-1) + piece.text[0])) text += ' '
      places.push({ start: text.length, at: piece.at, written: piece.written })
      text += piece.text
    } else {
      places.push({ start, at: piece.at })
      text += ` $${values.length + 1} `
      values.push({ ...piece, start: start + 1, end: text.length - 1 })
    }
    return true
  }
  pieces.every(add)
  const locate = (offset: number): number => {
    const { start, at, written } = places.findLast((place) => place.start <= offset)!
    return at + (written === undefined ? 0 : writtenOffset(written, offset - start))
  }
  return { taken, text, values, locate }
}

/** A variant for each combination of the conditions' branches. */
export function variantsOf(pieces: readonly Piece[], conditions: string[]): Variant[] {
  return Array.from({ length: 2 ** conditions.length }, (_, bits) =>
    variantOf(
      pieces,
      conditions,
      conditions.map((_condition, index) => (bits >> index) & 1),
    ),
  )
}
