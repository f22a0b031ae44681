import { tokenize, type Token } from '../../scanner/tokens.js'

/** An escape in a template that makes the SQL differ from what is written. */
export interface Rewrite {
  readonly escape: string
  /** If false, the author may have meant what JavaScript makes of it, so it is only warned of. */
  readonly refused: boolean
}

const ESCAPE = /\\(?:u\{[^}]*\}|u[\da-fA-F]{4}|x[\da-fA-F]{2}|\$\{|[^])/g
/** A template has no other way to hold these. */
const NEEDED = ['\\\\', '\\`', '\\${']
/** JavaScript gives these a meaning. Before any other character it drops the backslash: `\d` is `d`. */
const KNOWN = /^\\[\\`${'"nrtbfv0xu\n]/
const SAME_IN_E_STRING = /^\\(?:[nrtbf]|u[\da-fA-F]{4}|x(?!00)[0-7][\da-fA-F])$/

function isEString(text: string, token: Token | undefined): boolean {
  return token?.kind === 'string' && /[eE]/.test(text[token.start]!)
}

/** Whether the SQL means the same whether JavaScript or PostgreSQL reads the escape at `at`. */
function isHarmless(written: string, at: number, escape: string, token: Token | undefined): boolean {
  if (isEString(written, token)) {
    // `E'\\d'` reaches PostgreSQL as `E'\d'`, which drops the backslash in its turn.
    if (escape === '\\\\') return /^(?:[\\'bfnrtxuU0-7])/.test(written.slice(at + 2, at + 3))
    return NEEDED.includes(escape) || SAME_IN_E_STRING.test(escape)
  }
  if (NEEDED.includes(escape)) return true
  // Inside a string, a quoted name or a comment, the backslash is part of a longer token.
  if (token?.kind !== 'symbol') return false
  if (escape === '\\\n') return /\s/.test(`${written[at - 1]}${written[at + 2]}`)
  return /^\\[nrt]$/.test(escape)
}

/** The first escape that is refused, or else the first doubtful one. */
export function findRewrite(raw: readonly string[], cooked: readonly unknown[]): Rewrite | undefined {
  const written = raw.join(' $1 ')
  if (!written.includes('\\')) return undefined
  const escapes = [...written.matchAll(ESCAPE)]
  const dropped = escapes.find(([escape]) => !KNOWN.test(escape))
  if (dropped || cooked.some((piece) => typeof piece !== 'string')) {
    return { escape: (dropped ?? escapes[0]!)[0], refused: true }
  }
  const tokens = [...tokenize(written)]
  let next = 0
  let skipUntil = 0
  for (const { 0: escape, index } of escapes) {
    while (next < tokens.length && tokens[next]!.end <= index) next++
    if (index < skipUntil) continue
    if (!isHarmless(written, index, escape, tokens[next])) return { escape, refused: false }
    // Four backslashes in an E string are one escape of PostgreSQL's.
    if (written.startsWith('\\\\\\\\', index)) skipUntil = index + 4
  }
  return undefined
}

export function explainRewrite({ escape, refused }: Rewrite): string {
  if (refused) return 'sql: the template has an invalid escape. Double its backslashes.'
  const shown = escape === '\\\n' ? 'a backslash at the end of a line' : escape
  return (
    `sql: JavaScript rewrites ${shown} in the template before PostgreSQL sees it. Double the backslash ` +
    'to keep it. If you mean the character that JavaScript makes, pass it as a value.'
  )
}
