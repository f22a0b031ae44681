import { AmbientError, isServerError } from '../errors.js'

/** A table is unknown, or its changes are not recorded. The message names it. */
export class TableNotTracked extends AmbientError {
  override readonly name: string = 'TableNotTracked'
  readonly code: string = 'TABLE_NOT_TRACKED'
}

/** Changes cannot be read from here: in a sandbox, as a tenant, without the grant, or in another format. */
export class ChangesUnavailable extends AmbientError {
  override readonly name: string = 'ChangesUnavailable'
  readonly code: string = 'CHANGES_UNAVAILABLE'
}

/** What `onError` gets in place of a gap, when `watch` was given no `onGap`. */
export class ChangesMissed extends AmbientError {
  override readonly name: string = 'ChangesMissed'
  readonly code: string = 'CHANGES_MISSED'
}

export function notTracked(where: string, table: string): TableNotTracked {
  return new TableNotTracked(
    `${where}: the table ${table} is not tracked, or its triggers are not ENABLE ALWAYS. ` +
      'Run the SQL of trackSql() for it.',
  )
}

/** The SQLSTATEs of a lost link, a conflict, a lack of resources, a lock that was not free, and a shutdown. */
const PASSING = /^(08|40|53|55P03|57P)/

/** Whether the server refused the statement itself, so that sending it again would not help. */
export function isRefusal(error: unknown): error is Error & { code: string } {
  return isServerError(error) && /^[0-9A-Z]{5}$/.test(error.code) && !PASSING.test(error.code)
}
