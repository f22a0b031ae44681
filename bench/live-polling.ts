import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import pg from 'pg'
import { createDatabase, sql, type DiagnosticsEvents } from 'pg-ambient'
import { live, trackSql, untrackSql, watch } from 'pg-ambient/live'
import { median, table, whole } from './harness.js'
import { until, type Setup } from './live-feeds.js'

/** Every loop reads one table, so each commit wakes them all, and changes every result. */
export async function queries({ url, admin, scale }: Setup): Promise<string> {
  await admin.query(`CREATE TABLE counters (id integer PRIMARY KEY, n integer);
    INSERT INTO counters SELECT generate_series(0, 999), 0; ${trackSql(['counters'])}`)
  const rows: string[][] = []
  for (const [loops, distinct] of [
    [100, 100],
    [1000, 1000],
    [1000, 1],
  ] as const) {
    const db = createDatabase(url)
    let yields = 0
    const running = Array.from({ length: loops }, async (_, at) => {
      for await (const _ of live(db, sql`SELECT n FROM counters WHERE id = ${at % distinct}`)) yields++
    })
    await until('the first rows', () => yields === loops)
    const times: number[] = []
    const requests: number[] = []
    for (let round = 1; round <= Math.ceil(5 * scale); round++) {
      await admin.query('UPDATE counters SET n = n + 1')
      const committed = performance.now()
      await until('the first new rows', () => yields > round * loops)
      const asked = performance.now()
      await db.run(() => db.query('SELECT 1'))
      requests.push(performance.now() - asked)
      await until('all new rows', () => yields === (round + 1) * loops)
      times.push(performance.now() - committed)
    }
    await db.end()
    await Promise.all(running)
    rows.push([whole(loops), whole(distinct), whole(median(times)), median(requests).toFixed(1)])
  }
  await admin.query(`${untrackSql(['counters'])} DROP TABLE counters`)
  return table(
    ['Live loops', 'Distinct queries', 'From commit until all have yielded, ms', 'A request meanwhile, ms'],
    rows,
  )
}

/** The median time of the poller's next sessions. */
async function timePolls(count: number): Promise<string> {
  const times: number[] = []
  let started: number | undefined
  const onPoll = (fn: () => void) => (event: unknown) => {
    if ((event as DiagnosticsEvents['session']).name === 'change poller') fn()
  }
  const start = onPoll(() => (started = performance.now()))
  const end = onPoll(() => started && times.push(performance.now() - started))
  subscribe('pg-ambient:session:start', start)
  subscribe('pg-ambient:session:end', end)
  await until('the polls', () => times.length >= count)
  unsubscribe('pg-ambient:session:start', start)
  unsubscribe('pg-ambient:session:end', end)
  return median(times).toFixed(2)
}

export async function poll({ url, admin, scale }: Setup): Promise<string> {
  await admin.query(
    `CREATE TABLE quiet (id integer); CREATE TABLE busy (id integer); ${trackSql(['quiet', 'busy'])}`,
  )
  const db = createDatabase(url)
  const old = new pg.Client(url)
  await old.connect()
  await watch(db, ['quiet'], () => {}, { pollMillis: 5 })
  const polls = Math.ceil(200 * scale)
  await timePolls(polls)
  const rows = [['Empty', await timePolls(polls)]]

  const count = Math.ceil(300_000 * scale)
  await old.query('BEGIN; INSERT INTO busy VALUES (0)')
  await admin.query('INSERT INTO busy SELECT generate_series(1, $1)', [count])
  rows.push([
    `${whole(count)} changes, and a transaction that is older than them all`,
    await timePolls(polls),
  ])
  await old.query('COMMIT')
  await admin.query('ANALYZE pgambient.changes')
  rows.push([`${whole(count)} changes`, await timePolls(polls)])

  await Promise.all([db.end(), old.end()])
  await admin.query(`${untrackSql(['quiet', 'busy'])} DROP TABLE quiet, busy`)
  return table(['The change table', 'One poll, ms'], rows)
}
