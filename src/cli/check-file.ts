import type { FileQuery } from '../query/files/file-query.js'
import { explainPlaceholders } from '../query/files/placeholders.js'
import type { SqlFile } from '../query/files/sql-file.js'
import { split } from '../scanner/split.js'
import { checkText, DEPENDS_ON_EARLIER } from './check-text.js'
import type { Finding, Report } from './report.js'
import type { Description, Server } from './server.js'

const CURSOR_VERBS = ['(', 'select', 'with', 'values', 'table']

/** What each parameter is called in a `-- nullable:` comment, in order of their numbers. */
export function parameterNames({ parameters }: FileQuery): readonly string[] {
  return typeof parameters === 'number'
    ? Array.from({ length: parameters }, (_, at) => `$${at + 1}`)
    : parameters
}

/** The mistakes that PostgreSQL cannot see, as they lie between the SQL and the function that is made of it. */
function findMisuse(query: FileQuery): Finding[] {
  const names = parameterNames(query)
  return [
    ...query.placeholders.map((placeholder) => ({
      at: placeholder.at,
      message: explainPlaceholders([placeholder]),
      notes: placeholder.text.startsWith('@')
        ? [`hint: For an absolute value, write abs(${placeholder.name}).`]
        : [],
    })),
    ...query.nullable
      .filter(({ name }) => !names.includes(name))
      .map(({ name, at }) => ({
        at,
        message: `"nullable:" lists ${name}, which is no parameter. The query has ${names.join(', ') || 'none'}.`,
      })),
  ]
}

function findWrongShape({ text, returns, first }: FileQuery, { fields }: Description): Finding[] {
  if (returns === 'cursor' && !(fields && CURSOR_VERBS.includes(split(text).spans[0]!.words[0]!))) {
    return [{ at: first, message: '"returns: cursor" needs a SELECT or VALUES statement.' }]
  }
  if (fields || returns === 'any' || returns === 'none') return []
  return [
    {
      at: first,
      message: `"returns: ${returns}" expects a row, and the statement gives none. Add RETURNING.`,
    },
  ]
}

/** Reports all that is wrong with a file. Gives each of its queries, with its description where that is known. */
export async function checkFile(
  server: Server,
  file: SqlFile,
  report: Report,
  withTrees: boolean,
): Promise<Map<FileQuery, Description | undefined>> {
  const described = new Map<FileQuery, Description | undefined>()
  const findings = new Map<string, Finding>()
  // A statement may be part of two queries: a named one, and the file as a whole.
  const add = (...found: Finding[]): void =>
    found.forEach((each) => findings.set(`${each.at} ${each.message}`, each))
  add(...file.problems)

  const named = [...file.named.values()]
  for (const query of new Set(file.whole ? [...named, file.whole] : named)) {
    add(...findMisuse(query))
    const end = query.locate(query.text.length)
    if (query.placeholders.length > 0 || file.problems.some(({ at }) => at >= query.locate(0) && at < end))
      continue
    const { refusals, description, doubtedAt } = await checkText(server, query.text, withTrees)
    described.set(query, description)
    // Other loaders' files need no semicolon between their queries, and then only the named ones can run.
    if (query === file.whole && named.length > 1) continue
    for (const refusal of refusals) {
      // PostgreSQL knows a parameter by its number alone.
      const message = refusal.message.replace(/\$(\d+)/g, (numbered, number: string) =>
        typeof query.parameters === 'number'
          ? numbered
          : `:${query.parameters[Number(number) - 1] ?? number}`,
      )
      add({ ...refusal, at: query.locate(refusal.at), message })
    }
    if (description) add(...findWrongShape(query, description))
    if (doubtedAt !== undefined)
      report.unchecked(file, { at: query.locate(doubtedAt), message: DEPENDS_ON_EARLIER })
  }
  for (const finding of [...findings.values()].sort((a, b) => a.at - b.at)) report.error(file, finding)
  return described
}
