import pg from 'pg'
import { spellModes, type Modes } from '../scanner/control.js'
import { listItems, modesOf } from '../setting-values.js'
import { Statement } from '../wire/statement.js'

/** Commands that take no snapshot, and so may have to come before it is taken. */
const SNAPSHOT_FREE = new Set(['set', 'reset', 'show', 'lock', 'listen', 'unlisten', 'notify', 'checkpoint'])
/** Settings that cannot change what a text means. An application's own have a dot in their name. */
const BEYOND_PARSING = /\.|_timeout$|^application_name$/i

function setLocal([name, value]: [string, string]): Statement {
  const identifier = name.split('.').map(pg.escapeIdentifier).join('.')
  const values = listItems(name, value) ?? [value]
  return Statement.control(`SET LOCAL ${identifier} TO ${values.map(pg.escapeLiteral).join(', ')}`)
}

/** BEGIN has dealt with these, and the server refuses them once the snapshot is taken. */
function isLeftToBegin([name, value]: [string, string]): boolean {
  return /^transaction_(isolation|read_only|deferrable)$/i.test(name) && !modesOf({ [name]: value }).readOnly
}

/** An identity's settings, as the modes of each BEGIN and the statements that follow it. */
export class Settings {
  /** Those that may change what a text means, such as `search_path`, `role` and `TimeZone`. */
  readonly parsing: string
  /** What settings such as `default_transaction_read_only` ask for. After BEGIN they would come too late. */
  readonly modes: Modes
  readonly #entries: [string, string][]
  readonly #select: string

  constructor(values: Readonly<Record<string, string>>) {
    const entries = (this.#entries = Object.entries(values).filter((entry) => !isLeftToBegin(entry)))
    const parsing = entries.filter(([name]) => !BEYOND_PARSING.test(name))
    this.parsing = parsing.length > 0 ? JSON.stringify(parsing) : ''
    this.modes = modesOf(values)
    this.#select = `SELECT ${entries.map((_, i) => `set_config($${2 * i + 1}, $${2 * i + 2}, true)`).join(', ')}`
  }

  get hasModes(): boolean {
    const { isolation, readOnly, deferrable } = this.modes
    return (isolation ?? readOnly ?? deferrable) !== undefined
  }

  /** The modes of a transaction that asks for `own`. What it names itself wins. */
  modesWith({ isolation, readOnly, deferrable }: Modes): Modes {
    const { modes } = this
    return {
      isolation: isolation ?? modes.isolation,
      readOnly: readOnly ?? modes.readOnly,
      deferrable: deferrable ?? modes.deferrable,
    }
  }

  /**
   * `set_config` keeps the values out of the SQL text, but takes the transaction's snapshot. Ahead of a
   * statement that must come before the snapshot, or of one not known yet, SET LOCAL does the job.
   */
  statementsBefore(first: Statement | undefined): Statement[] {
    const verb = first?.scan.commands[0]?.verb
    if (verb === undefined || SNAPSHOT_FREE.has(verb) || this.#entries.length === 0)
      return this.#entries.map(setLocal)
    return [Statement.control(this.#select, this.#entries.flat())]
  }

  /** A whole transaction that runs the one statement under these settings. */
  around(statement: Statement): Statement[] {
    const begin = Statement.control(`BEGIN${spellModes(this.modes)}`)
    return [begin, ...this.statementsBefore(statement), statement, Statement.control('COMMIT')]
  }
}
