import { decode } from '../../query/files/decode.js'
import { explainRewrite, findRewrite } from '../../query/tag/escapes.js'
import { split, VERBS } from '../../scanner/split.js'
import type { Finding, Report } from '../report.js'
import type { Server } from '../server.js'
import { Bindings } from './bindings.js'
import { checkTag, type Verdict } from './check-tag.js'
import { Expander, type Piece } from './pieces.js'
import { child, children, keyOf, parseSource, type SyntaxNode } from './syntax.js'
import { nestedTags, variantOf } from './variants.js'

const QUERY_METHODS = ['query', 'one', 'oneOrNone', 'many', 'any', 'none', 'cursor', 'describe']
/** These start a clause, or name a column, more often than they start a statement. */
const DOUBTFUL_VERBS = [
  'set',
  'values',
  'end',
  'fetch',
  'comment',
  'start',
  'release',
  'cluster',
  'security',
  'load',
]

/** Whether the tag is passed straight to a method such as `db.one`. */
function isSent(tag: SyntaxNode, bindings: Bindings): boolean {
  const call = bindings.parentOf(tag)
  return children(call, 'arguments')[0] === tag && QUERY_METHODS.includes(keyOf(child(call, 'callee')) ?? '')
}

function startsStatement(pieces: Piece[]): boolean {
  const words = split(variantOf(pieces, [], []).text).spans[0]?.words ?? []
  // A subquery in parentheses may refer to the query around it.
  return VERBS.has(words[0] ?? '') && words[0] !== '(' && !DOUBTFUL_VERBS.includes(words[0]!)
}

function findBadEscape(tag: SyntaxNode): Finding[] {
  const texts = children(child(tag, 'quasi'), 'quasis').map(
    ({ value }) => value as { raw: string; cooked: unknown },
  )
  const rewrite = findRewrite(
    texts.map(({ raw }) => raw),
    texts.map(({ cooked }) => cooked),
  )
  return rewrite?.refused ? [{ at: tag.start, message: explainRewrite(rewrite) }] : []
}

async function checkProgram(
  server: Server,
  source: string,
  program: SyntaxNode,
): Promise<Map<SyntaxNode, Verdict>> {
  const bindings = new Bindings(program)
  const expander = new Expander(source, bindings)
  const tags = bindings.templates.filter((node) => expander.isSql(child(node, 'tag')))
  const expanded = new Map(tags.map((tag) => [tag, expander.expand(tag)]))
  const nested = new Set([...expanded.values()].flatMap(nestedTags))

  const verdicts = new Map<SyntaxNode, Verdict>()
  for (const [tag, pieces] of expanded) {
    const errors = findBadEscape(tag)
    if (errors.length > 0) verdicts.set(tag, { errors })
    // A tag that is nested in another is checked as part of that one, and is not counted.
    else if (nested.has(tag) && !isSent(tag, bindings)) continue
    else if (isSent(tag, bindings) || startsStatement(pieces))
      verdicts.set(tag, await checkTag(server, source, pieces))
    else verdicts.set(tag, { errors, doubt: 'it is not a whole statement' })
  }
  return verdicts
}

/** Checks the `sql` tags of a source file, and lists those that cannot be checked. */
export async function checkTags(
  server: Server,
  path: string,
  bytes: Uint8Array,
  report: Report,
): Promise<{ checked: number; unchecked: number }> {
  const file = { path, source: decode(bytes).source }
  if (!/\bsql\b/.test(file.source) || !file.source.includes('`')) return { checked: 0, unchecked: 0 }
  let program: SyntaxNode
  try {
    program = await parseSource(path, file.source)
  } catch (error) {
    const { pos, message } = error as { pos?: number; message: string }
    if (pos === undefined) throw error
    report.error(file, {
      at: pos,
      message: `the file cannot be parsed: ${message.replace(/ \(\d+:\d+\)$/, '')}`,
    })
    return { checked: 0, unchecked: 0 }
  }

  const verdicts = await checkProgram(server, file.source, program)
  const reported = new Set<string>()
  let unchecked = 0
  for (const [tag, { errors, doubt }] of verdicts) {
    if (doubt) {
      unchecked++
      report.unchecked(file, { at: tag.start, message: doubt })
    }
    // A fragment's mistake shows in every statement that it is part of.
    for (const error of errors) {
      const key = `${error.at} ${error.message}`
      if (!reported.has(key)) report.error(file, error)
      reported.add(key)
    }
  }
  return { checked: verdicts.size - unchecked, unchecked }
}
