import type pg from 'pg'
import { isServerError } from '../errors.js'
import { offsetOfPosition } from '../query/files/decode.js'
import { split, type Span } from '../scanner/split.js'
import type { Finding } from './report.js'
import type { Description, Server } from './server.js'

/** PostgreSQL's error in a text. `at` is an offset in that text. */
export interface Refusal extends Finding {
  readonly code: string
}

export interface CheckedText {
  readonly refusals: Refusal[]
  /** Of the last statement, whose rows the caller gets. Absent if that is not known. */
  readonly description: Description | undefined
  /** Where the first statement stands of which only the syntax could be checked. */
  readonly doubtedAt: number | undefined
}

export const SYNTAX_ERROR = '42601'
export const DEPENDS_ON_EARLIER =
  'only its syntax is known to be right, as it may depend on a statement before it'
/** A lost connection, a shutdown or a lack of resources says nothing about a statement. */
const SERVER_TROUBLE = /^(?:08|53|57P|58)/

/** Whether running it could change what the names in a later statement mean, or who may use them. */
export function changesSchema({ words }: Span): boolean {
  return /^(?:create|alter|drop|do|call|grant|revoke|import|prepare|declare|(?:re)?set (?:\w+ )?(?:search_path|schema|role|authorization))\b|^select .*\b(?:into|set_config) /.test(
    words.join(' '),
  )
}

function toRefusal(error: pg.DatabaseError, text: string, { start, first, end }: Span): Refusal {
  const position = Number(error.position)
  const statement = text.slice(start, end).trimEnd()
  return {
    at: position > 0 ? start + offsetOfPosition(statement, position) : first,
    code: error.code!,
    message: error.message,
    notes: [error.detail && `detail: ${error.detail}`, error.hint && `hint: ${error.hint}`].flatMap(
      (note) => note || [],
    ),
  }
}

/** Has PostgreSQL check each statement of a text. As none is run, a table that one creates is not there for the next. */
export async function checkText(server: Server, text: string, withTree: boolean): Promise<CheckedText> {
  const refusals: Refusal[] = []
  let description: Description | undefined
  let doubtedAt: number | undefined
  let changed = false
  for (const span of split(text).spans) {
    try {
      description = await server.describe(text.slice(span.start, span.end), span.words[0]!, withTree)
      // What these give depends on what the session has prepared or declared by then.
      if ((changed && description.fields) || ['execute', 'fetch'].includes(span.words[0]!))
        description = undefined
    } catch (error) {
      if (!isServerError(error) || SERVER_TROUBLE.test(error.code)) throw error
      description = undefined
      // The analysis of a statement has syntax errors too, such as more values than the table has columns yet.
      const inGrammar = error.code === SYNTAX_ERROR && /yyerror/.test(error.routine ?? '')
      if (changed && !inGrammar) doubtedAt ??= span.first
      else refusals.push(toRefusal(error as pg.DatabaseError, text, span))
    }
    changed ||= changesSchema(span)
  }
  return { refusals, description, doubtedAt }
}
