import type { Problem } from '../../query/files/decode.js'
import { split } from '../../scanner/split.js'
import { tokenize } from '../../scanner/tokens.js'
import { checkText, DEPENDS_ON_EARLIER, SYNTAX_ERROR, type Refusal } from '../check-text.js'
import type { Finding } from '../report.js'
import type { Server } from '../server.js'
import type { Piece } from './pieces.js'
import { conditionsOf, flatten, variantsOf, type Variant } from './variants.js'

/** What came of checking a tag. Offsets are in the source. */
export interface Verdict {
  readonly errors: Finding[]
  /** Why it could not be checked, if it could not. */
  readonly doubt?: string | undefined
}

/** Each doubles the number of statements to check. */
const MOST_CONDITIONS = 6
/** What PostgreSQL says of a parameter where an expression was meant: not grouped, no type, no single operator. */
const MISTAKEN_FOR_VALUE = ['42803', '42P18', '42725']

/** The mistakes in how values are placed, which PostgreSQL would only see once it is sent them. */
function findMisplaced({ text, values, locate }: Variant): Problem[] {
  if (values.length === 0) return []
  const starts = [...tokenize(text)].filter(({ kind }) => kind === 'parameter').map(({ start }) => start)
  const quoted = values.find(({ start }) => !starts.includes(start))
  const byHand = starts.find((start) => !values.some((value) => value.start === start))
  const second = split(text).spans[1]
  if (quoted)
    return [
      {
        at: quoted.at,
        message: 'a value cannot stand inside quotes or a comment. Interpolate the whole string.',
      },
    ]
  if (byHand !== undefined)
    return [{ at: locate(byHand), message: 'a query cannot mix $1 with interpolated values.' }]
  return second
    ? [{ at: locate(second.first), message: 'a query with values must be a single statement.' }]
    : []
}

/** Whether the error may only come of taking a fragment for a value. The source does not always tell them apart. */
function mayBeFragment({ text, values }: Variant, { code, at }: Refusal): boolean {
  if (MISTAKEN_FOR_VALUE.includes(code)) return values.some(({ origin }) => origin === 'imported')
  if (code !== SYNTAX_ERROR) return false
  return values.some(
    ({ origin, start, end }) => origin !== 'certain' && at >= start && text.slice(end, at).trim() === '',
  )
}

async function checkVariant(server: Server, variant: Variant): Promise<Verdict> {
  const misplaced = findMisplaced(variant)
  if (misplaced.length > 0) {
    const sure = variant.values.every(({ origin }) => origin !== 'imported')
    return sure
      ? { errors: misplaced }
      : { errors: [], doubt: `unless an import is a fragment, ${misplaced[0]!.message}` }
  }
  const { refusals, doubtedAt } = await checkText(server, variant.text, false)
  const unsure = refusals.find((refusal) => mayBeFragment(variant, refusal))
  if (unsure)
    return { errors: [], doubt: `it is only right if an interpolation is a fragment (${unsure.message})` }
  const errors = refusals.map((refusal) => ({ ...refusal, at: variant.locate(refusal.at) }))
  return { errors, doubt: doubtedAt === undefined ? undefined : DEPENDS_ON_EARLIER }
}

/** Has PostgreSQL check every statement that a tag can build. */
export async function checkTag(server: Server, source: string, pieces: Piece[]): Promise<Verdict> {
  const dynamic = flatten(pieces).find((piece) => piece.kind === 'dynamic')
  if (dynamic) {
    const code = source.slice(dynamic.at, dynamic.end).replace(/\s+/g, ' ')
    return {
      errors: [],
      doubt: `the SQL of ${code.length > 50 ? `${code.slice(0, 47)}...` : code} is only known at run time`,
    }
  }
  const conditions = conditionsOf(pieces)
  if (conditions.length > MOST_CONDITIONS)
    return { errors: [], doubt: `it has more than ${MOST_CONDITIONS} conditions` }

  const results: (Verdict & Variant)[] = []
  for (const variant of variantsOf(pieces, conditions))
    results.push({ ...variant, ...(await checkVariant(server, variant)) })
  // Some combinations may never occur, as one condition can follow from another. So an error counts only
  // if it belongs to a branch that fails in every combination.
  const alwaysFails = (branch: number, condition: number): boolean =>
    results.every(({ taken, errors }) => taken[condition] !== branch || errors.length > 0)
  const errors = results
    .filter(({ taken }) => taken.length === 0 || taken.some(alwaysFails))
    .flatMap((result) => result.errors)
  if (errors.length > 0) return { errors }
  const failed = results.flatMap((result) => result.errors)[0]
  const doubt = failed && `it is wrong for some combination of its conditions (${failed.message})`
  return { errors, doubt: doubt ?? results.find((result) => result.doubt)?.doubt }
}
