// Costs are counted in rows that the server read, which does not depend on how busy the machine is.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { freshDatabase } from '../support/database.js'
import { startProxy } from '../support/proxy.js'
import { until } from '../support/wait.js'
import { openCollecting, record, trackedTable } from './support.js'

const server = await freshDatabase()
const ROWS = 20_000

/** A backend hands in its counts when it exits, so these Databases pass the pooler by. */
const COUNTED = { ...server.config, application_name: 'counted' }

async function rowsRead() {
  await until(
    async () =>
      (
        await server.admin(
          `SELECT FROM pg_stat_activity WHERE datname = $1 AND application_name = 'counted'`,
          [server.name],
        )
      ).length === 0,
  )
  const [{ n }] = await server.admin(`
    SELECT (seq_tup_read + idx_tup_fetch)::int AS n FROM pg_stat_user_tables WHERE relid = 'pgambient.changes'::regclass`)
  return n
}

test('a large transaction is read a few times in all, and later polls do not read it again', async (t) => {
  const table = await trackedTable(server)
  await server.admin('ALTER TABLE pgambient.changes SET (autovacuum_enabled = false)')
  const first = openCollecting(t, server, COUNTED).db
  const { changes } = await record(t, first, [table])
  const old = await server.connect(t)
  await old.query(`BEGIN; INSERT INTO ${table} VALUES (0)`)
  await server.admin(`INSERT INTO ${table} SELECT generate_series(1, ${ROWS})`)
  await until(() => changes.length === ROWS, { timeoutMillis: 100_000 })
  await first.end()
  const delivering = await rowsRead()
  assert.ok(delivering >= ROWS && delivering < 8 * ROWS, `${delivering} rows were read`)

  // The statistics now say that one transaction wrote every row, which speaks against the index.
  await server.admin('ANALYZE pgambient.changes')
  const proxy = await startProxy(t, server.config)
  const second = server.open(t, { ...COUNTED, ...proxy.config })
  const { reached } = await record(t, second, [table])
  await until(() => proxy.statements.filter((text) => text.includes("'changed'")).length > 10)
  await old.query('COMMIT')
  await reached(0)
  await second.end()
  const polling = (await rowsRead()) - delivering
  assert.ok(polling < 100, `${polling} rows were read`)
})
