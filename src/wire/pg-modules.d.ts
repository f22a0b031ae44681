// Two modules that `pg` publishes for Submittables, and `@types/pg` does not describe.

declare module 'pg/lib/utils.js' {
  const utils: { prepareValue: (value: unknown) => string | Buffer | null }
  export default utils
}

declare module 'pg/lib/result.js' {
  import type { FieldDef, QueryResultRow } from 'pg'

  export default class Result {
    constructor(rowMode?: string, types?: unknown)
    command: string
    rowCount: number | null
    oid: number
    rows: QueryResultRow[]
    fields: FieldDef[]
    addFields(fields: FieldDef[]): void
    addCommandComplete(message: { text: string }): void
    parseRow(values: unknown[]): QueryResultRow
  }
}
