import type { Owner } from '../support/cleanup.js'
import type { TestDatabase } from '../support/database.js'
import { until } from '../support/wait.js'

/** Views of the bank from outside the example. */
export function inspect(server: TestDatabase) {
  const backends = (condition: string) =>
    server.admin(`SELECT pid FROM pg_stat_activity
      WHERE datname = current_database() AND application_name = 'ambient-bank' AND ${condition}`)

  return {
    backends,
    books: async () => ({
      accounts: await server.admin('SELECT * FROM ambient_bank.accounts ORDER BY id'),
      transfers: await server.admin('SELECT * FROM ambient_bank.transfers ORDER BY id'),
    }),
    balances: async (): Promise<number[]> =>
      (await server.admin('SELECT cents::int FROM ambient_bank.accounts ORDER BY id')).map(
        (row) => row.cents,
      ),
    /** Holds locks in an open transaction, until the returned client ends it. */
    async hold(t: Owner, statement: string) {
      const client = await server.connect(t)
      await client.query(`BEGIN; ${statement}`)
      return client
    },
    untilBlocked: (count = 1) =>
      until(async () => (await backends(`wait_event_type = 'Lock'`)).length === count),
  }
}
