import { sql } from 'pg-ambient'
import type { Account } from './accounts.js'
import { csvLine } from './csv.js'
import { db } from './db.js'

interface Entry {
  id: number
  made_at: Date
  counterparty: string
  memo: string
  cents: number
}

/** The lines of a statement of account, newest first. Read `account` and these in one snapshot. */
export async function* statementOf(account: Account): AsyncGenerator<string> {
  const entries = db.cursor<Entry>(sql`
    SELECT t.id, made_at, other.name AS counterparty, memo,
           CASE WHEN to_id = ${account.id} THEN t.cents ELSE -t.cents END AS cents
    FROM transfers t
    JOIN accounts other ON other.id = CASE WHEN to_id = ${account.id} THEN from_id ELSE to_id END
    WHERE ${account.id} IN (from_id, to_id)
    ORDER BY t.id DESC`)

  yield csvLine(['transfer', 'time', 'counterparty', 'memo', 'cents', 'balance'])
  let balance = account.cents
  for await (const { id, made_at, counterparty, memo, cents } of entries) {
    yield csvLine([id, made_at.toISOString(), counterparty, memo, cents, balance])
    balance -= cents
  }
}
