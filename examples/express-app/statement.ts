import type { Account } from './accounts.js'
import { csvLine } from './csv.js'
import { queries } from './queries.js'

/** The lines of a statement of account, newest first. Read `account` and these in one snapshot. */
export async function* statementOf(account: Account): AsyncGenerator<string> {
  const entries = queries.statementEntries({ account })

  yield csvLine(['transfer', 'time', 'counterparty', 'memo', 'cents', 'balance'])
  let balance = account.cents
  for await (const { id, made_at, counterparty, memo, cents } of entries) {
    yield csvLine([id, made_at.toISOString(), counterparty, memo, cents, balance])
    balance -= cents
  }
}
