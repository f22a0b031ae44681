import pg from 'pg'
import { Statement } from '../wire/statement.js'

/** Commands that take no snapshot, and so may have to come before it is taken. */
const SNAPSHOT_FREE = new Set(['set', 'reset', 'show', 'lock', 'listen', 'unlisten', 'notify', 'checkpoint'])
/** SET takes these as a list of names, where `set_config` takes one text. */
const LISTS = new Set(['search_path', 'temp_tablespaces'])

/** An application's own settings have a dot in their name. */
const BEYOND_PARSING = /\.|_timeout$|^application_name$/i

function toList(value: string): string[] {
  const items = [...value.matchAll(/"((?:[^"]|"")*)"|[^,\s]+/g)].map(
    ([bare, quoted]) => quoted?.replaceAll('""', '"') ?? bare.replace(/[A-Z]+/g, (s) => s.toLowerCase()),
  )
  return items.length > 0 ? items : ['']
}

function setLocal([name, value]: [string, string]): Statement {
  const identifier = name.split('.').map(pg.escapeIdentifier).join('.')
  const values = LISTS.has(name.toLowerCase()) ? toList(value) : [value]
  return Statement.control(`SET LOCAL ${identifier} TO ${values.map(pg.escapeLiteral).join(', ')}`)
}

/** A session's settings, as the statements that follow each BEGIN. */
export class Settings {
  /** Those that may change what a text means, such as `search_path`, `role` and `TimeZone`. */
  readonly parsing: string
  readonly #entries: [string, string][]
  readonly #select: string

  constructor(entries: [string, string][]) {
    this.#entries = entries
    const parsing = entries.filter(([name]) => !BEYOND_PARSING.test(name))
    this.parsing = parsing.length > 0 ? JSON.stringify(parsing) : ''
    this.#select = `SELECT ${entries.map((_, i) => `set_config($${2 * i + 1}, $${2 * i + 2}, true)`).join(', ')}`
  }

  /**
   * `set_config` keeps the values out of the SQL text, but takes the transaction's snapshot. Ahead of a
   * statement that must come before the snapshot, or of one not known yet, SET LOCAL does the job.
   */
  statementsBefore(first: Statement | undefined): Statement[] {
    const verb = first?.scan.commands[0]?.verb
    if (verb === undefined || SNAPSHOT_FREE.has(verb)) return this.#entries.map(setLocal)
    return [Statement.control(this.#select, this.#entries.flat())]
  }
}
