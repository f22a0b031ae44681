import { tokenize, type Token } from './tokens.js'

/** Where one command stands in a text. */
export interface Span {
  /** Just after the semicolon before it, so the comments above a command belong to it. */
  readonly start: number
  /** Where its first token starts. */
  readonly first: number
  /** At its semicolon, or at the end of the text. */
  readonly end: number
  /** Its first tokens, as `spell` gives them. */
  readonly words: readonly string[]
}

export interface Split {
  readonly spans: Span[]
  /** If false, it has none. */
  readonly hasParameters: boolean
  /** If false, PostgreSQL would refuse it for an open quote, an odd parenthesis or a stray backslash. */
  readonly wellFormed: boolean
}

/** Longer than any transaction control that we recognise. */
const PHRASE_TOKENS = 24
const ROUTINE = /^create (?:or replace )?(?:function|procedure) /

/** The words with which a statement can start. */
export const VERBS: ReadonlySet<string> = new Set(
  `( abort alter analyse analyze begin call checkpoint close cluster comment commit copy create deallocate declare
  delete discard do drop end execute explain fetch grant import insert listen load lock merge move notify prepare
  reassign refresh reindex release repack reset revoke rollback savepoint security select set show start table
  truncate unlisten update vacuum values wait with`.split(/\s+/),
)

/** A token in the form that is compared with the grammar: a word in lower case, and any string as `'`. */
export function spell(text: string, { kind, start, end }: Token): string {
  if (kind === 'string') return "'"
  const word = text.slice(start, end)
  return kind === 'word' ? word.replace(/[A-Z]+/g, (upper) => upper.toLowerCase()) : word
}

/** Whether a command that starts with these words defines a function or a procedure. */
export function definesRoutine(words: readonly string[]): boolean {
  return ROUTINE.test(words.join(' '))
}

/** A semicolon ends a command, except in parentheses (a rule's actions) and a BEGIN ATOMIC body. */
export function split(text: string, backslashes = false): Split {
  const spans: Span[] = []
  let words: string[] = []
  let start = 0
  let first = 0
  let previous = ''
  let depth = 0
  let body: 'outside' | 'between statements' | 'in a statement' = 'outside'
  let hasParameters = false
  let wellFormed = true
  // With no semicolon, its first words say all that matters, however long it is.
  const single = !text.includes(';')

  for (const token of tokenize(text, backslashes)) {
    if (token.kind === 'comment') continue
    if (single && words.length === PHRASE_TOKENS) {
      hasParameters ||= /\$\d/.test(text)
      depth = 0
      break
    }
    const word = spell(text, token)
    if (token.kind === 'parameter') hasParameters = true
    else if (word === '(') depth++
    else if (word === ')' && depth > 0) depth--
    else if (word === ')' || word === '\\' || token.kind === 'unterminated') wellFormed = false

    if (word === ';' && depth === 0 && body === 'outside') {
      if (words.length > 0) spans.push({ start, first, end: token.start, words })
      words = []
      start = token.end
    } else if (words.length < PHRASE_TOKENS) {
      if (words.length === 0) first = token.start
      words.push(word)
    }

    // Only an END that stands where a statement could start closes a body: any other belongs to CASE.
    if (body === 'between statements' && word === 'end') body = 'outside'
    else if (body !== 'outside') body = word === ';' ? 'between statements' : 'in a statement'
    else if (word === 'atomic' && previous === 'begin' && depth === 0 && definesRoutine(words)) {
      body = 'between statements'
    }
    previous = word
  }
  if (words.length > 0) spans.push({ start, first, end: text.length, words })
  return { spans, hasParameters, wellFormed: wellFormed && depth === 0 }
}
