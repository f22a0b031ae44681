import { parseControl } from './control.js'
import { split, VERBS, type Span } from './split.js'

/** Such as PL/pgSQL's `END IF`, or the `BEGIN` of a block with its first statement. */
const MALFORMED_CONTROL =
  /^(?:begin|commit|end|rollback|abort) (?!(?:work|transaction|and|prepared|to|isolation|read|deferrable|not)(?: |$))/

function couldParse({ words }: Span): boolean {
  return VERBS.has(words[0]!) && !MALFORMED_CONTROL.test(words.join(' '))
}

/** Each transaction control command, as its place and its words. */
function controlsOf(spans: readonly Span[], offset: number): string[] {
  return spans
    .filter(({ words }) => parseControl(words.join(' ')))
    .map(({ first, words }) => `${offset + first} ${words.join(' ')}`)
}

/**
 * Whether a server with `standard_conforming_strings = off`, where a backslash escapes a quote, would run
 * transaction control that `spans` do not show. PostgreSQL parses a whole text before it runs any of it, so
 * a reading that is plainly bad syntax hides nothing.
 */
export function mayHideControl(text: string, spans: readonly Span[]): boolean {
  if (!text.includes("\\'") || !text.includes(';')) return false
  const shown = new Set(controlsOf(spans, 0))
  // The text may be sent whole, or one command at a time.
  return [{ start: 0, end: text.length }, ...spans].some(({ start, end }) => {
    const other = split(text.slice(start, end), true)
    if (!other.wellFormed || !other.spans.every(couldParse)) return false
    return controlsOf(other.spans, start).some((control) => !shown.has(control))
  })
}
