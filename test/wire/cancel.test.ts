import assert from 'node:assert/strict'
import { test } from 'node:test'
import { after } from 'node:test'
import pg from 'pg'
import { createDatabase } from 'pg-ambient'
import { startPostgres } from '../../dev/postgres.js'
import { rejection } from '../support/numbers.js'
import { startProxy } from '../support/proxy.js'
import { until } from '../support/wait.js'

const postgres = await startPostgres({ tls: true })
const admin = new pg.Client(postgres.url)
await admin.connect()
after(() => admin.end().then(() => postgres.stop()))

const { host, port, user, password, database } = admin
const tcp = { host, port, user, password, database, max: 1 }
const sleepers = async () =>
  (
    await admin.query(
      "SELECT pid, ssl FROM pg_stat_activity JOIN pg_stat_ssl USING (pid) WHERE wait_event = 'PgSleep'",
    )
  ).rows

async function abortSleep(db) {
  const controller = new AbortController()
  const sleeping = rejection(db.run(() => db.query('SELECT pg_sleep(600)'), { signal: controller.signal }))
  const backend = await until(async () => (await sleepers())[0])
  controller.abort()
  await sleeping
  return backend
}

// Direct TLS came with PostgreSQL 17, and the oldest pg lacks it too.
const { rows: versions } = await admin.query('SHOW server_version_num')
const hasDirectTls = versions[0].server_version_num >= 170_000 && process.env.TEST_PG !== 'oldest'

const links: Record<string, any> = {
  TCP: tcp,
  'a Unix socket': { ...tcp, host: postgres.socketDir },
  TLS: { ...tcp, ssl: { ca: postgres.ca } },
  ...(hasDirectTls && {
    'direct TLS': { ...tcp, ssl: { ca: postgres.ca }, sslnegotiation: 'direct' },
  }),
}
for (const [name, config] of Object.entries(links)) {
  test(`a statement is cancelled over ${name}, and its connection is used again`, async () => {
    await using db = createDatabase(config)
    const backend = await abortSleep(db)
    const { rows } = await db.run(() => db.query('SELECT pg_backend_pid() AS pid'))
    assert.deepEqual(backend, { pid: rows[0].pid, ssl: name.includes('TLS') })
  })
}

for (const newLinks of ['cut', 'stall'] as const) {
  test(`when the cancel request meets a ${newLinks}, the connection is replaced`, async (t) => {
    const proxy = await startProxy(t, tcp)
    await using db = createDatabase(proxy.config)
    await db.run(() => db.query('SELECT 1'))
    proxy.newLinks = newLinks
    const { pid } = await abortSleep(db)
    await until(() => db.stats().inUse === 0)
    proxy.newLinks = 'pass'
    assert.notEqual((await db.run(() => db.query('SELECT pg_backend_pid() AS pid'))).rows[0].pid, pid)
    await admin.query('SELECT pg_terminate_backend($1, 10000)', [pid])
  })
}

test(
  "a server that has gone silent does not freeze the process in libpq's cancel",
  { skip: !pg.native },
  async (t) => {
    const proxy = await startProxy(t, tcp)
    const pool = new pg.native!.Pool(proxy.config)
    await using db = createDatabase(pool)
    await db.run(() => db.query('SELECT 1'))
    proxy.newLinks = 'stall'
    const { pid } = await abortSleep(db)
    await until(() => db.stats().inUse === 0)
    await admin.query('SELECT pg_terminate_backend($1, 10000)', [pid])
    await pool.end()
  },
)
