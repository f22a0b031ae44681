// npm run bench:replicas -- [--pairs 10000]
// Writes on a primary and reads back from streaming standbys whose lag keeps changing.
import { createHash } from 'node:crypto'
import { availableParallelism, cpus } from 'node:os'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import pg from 'pg'
import { createDatabase } from 'pg-ambient'
import { type Postgres, startPostgres } from './postgres.js'

const CALLERS = 24
const MOST_PAUSE_MILLIS = 50
const APPLY_DELAYS_MILLIS = [0, 0, 5, 20, 100, 250]
const DELAY_CHANGES_EVERY_MILLIS = 500

interface Reading {
  version: number
  onReplica: boolean
}

interface Way {
  readonly name: string
  readonly pair: (write: () => Promise<unknown>, read: () => Promise<Reading>) => Promise<Reading>
  stale: number
  onReplica: number
}

const pairs = Number(parseArgs({ options: { pairs: { type: 'string', default: '10000' } } }).values.pairs)
if (!Number.isSafeInteger(pairs) || pairs < 1)
  throw new TypeError('--pairs must be a whole number, 1 or more')

/** In [0, 1), and the same for the same key on every run. */
function draw(key: string): number {
  return createHash('sha256').update(key).digest().readUInt32BE() / 2 ** 32
}

async function connect(server: Postgres): Promise<pg.Client> {
  const client = new pg.Client(server.url)
  await client.connect()
  return client
}

/** Changes a standby's apply delay until `signal` fires. Gives samples of the age of its newest commit. */
async function varyLag(standby: Postgres, name: number, signal: AbortSignal): Promise<number[]> {
  const client = await connect(standby)
  const lags: number[] = []
  for (let step = 0; !signal.aborted; step++) {
    const delay = APPLY_DELAYS_MILLIS[Math.floor(draw(`delay ${name} ${step}`) * APPLY_DELAYS_MILLIS.length)]
    await client.query(`ALTER SYSTEM SET recovery_min_apply_delay = ${delay}`)
    await client.query('SELECT pg_reload_conf()')
    await sleep(DELAY_CHANGES_EVERY_MILLIS)
    const { rows } = await client.query<{ lag: number | null }>(
      'SELECT 1000 * extract(epoch FROM now() - pg_last_xact_replay_timestamp())::float8 AS lag',
    )
    if (!signal.aborted && rows[0]!.lag !== null) lags.push(Math.max(rows[0]!.lag, 0))
  }
  await client.end()
  return lags
}

const primary = await startPostgres({ config: { wal_keep_size: '256MB' } })
const setup = await connect(primary)
await setup.query(`CREATE TABLE rows AS SELECT id, -1 AS version FROM generate_series(1, ${CALLERS}) AS id`)
await setup.query('ALTER TABLE rows ADD PRIMARY KEY (id)')
const { rows: versions } = await setup.query<{ server_version: string }>('SHOW server_version')
await setup.end()
const config = { wal_retrieve_retry_interval: '100ms', hot_standby_feedback: 'on' }
const standbys = [
  await startPostgres({ standbyOf: primary, config }),
  await startPostgres({ standbyOf: primary, config }),
]
const db = createDatabase(primary.url, { replicas: standbys.map(({ url }) => url) })

let pausesDrawn = 0
const pause = (): Promise<void> => sleep(draw(`pause ${pausesDrawn++}`) * MOST_PAUSE_MILLIS)
const way = (name: string, pair: Way['pair']): Way => ({ name, pair, stale: 0, onReplica: 0 })
const guarded = [
  way('In the same session', (write, read) => db.run(() => write().then(pause).then(read))),
  way('In a later session, with the token', async (write, read) => {
    const after = await db.run(() => write().then(db.position))
    await pause()
    return db.run(read, { after })
  }),
]
const control = way('Control: a later session, no token', async (write, read) => {
  await db.run(write)
  await pause()
  return db.run(read)
})
const ways = [...guarded, control]

let started = 0

/** The ways take turns, so that all meet the same lag. Only this caller writes its row. */
async function call(id: number): Promise<void> {
  const read = db.transaction(
    () => db.one<Reading>('SELECT version, pg_is_in_recovery() AS "onReplica" FROM rows WHERE id = $1', [id]),
    { replica: true },
  )
  while (started < pairs * ways.length) {
    const version = started++
    const next = ways[version % ways.length]!
    const write = (): Promise<unknown> =>
      db.query('UPDATE rows SET version = $1 WHERE id = $2', [version, id])
    const reading = await next.pair(write, read)
    if (reading.version !== version) next.stale++
    if (reading.onReplica) next.onReplica++
  }
}

const finished = new AbortController()
const sampled = Promise.all(standbys.map((standby, index) => varyLag(standby, index, finished.signal)))
await Promise.all(Array.from({ length: CALLERS }, (_, index) => call(index + 1)))
finished.abort()
const lags = (await sampled).flat().sort((a, b) => a - b)
await db.end()
await Promise.all([...standbys, primary].map((server) => server.stop()))

const lagAt = (share: number): string =>
  `${lags[Math.floor(share * (lags.length - 1))]?.toFixed(0) ?? '?'} ms`
console.log(`Node ${process.version}, PostgreSQL ${versions[0]!.server_version}`)
console.log(`${availableParallelism()} cores of ${cpus()[0]?.model}`)
console.log(`Lag: median ${lagAt(0.5)}, 90th percentile ${lagAt(0.9)}, most ${lagAt(1)}`)
console.table(
  Object.fromEntries(
    ways.map(({ name, stale, onReplica }) => [
      name,
      { pairs, 'stale reads': stale, '% served by replicas': Number(((100 * onReplica) / pairs).toFixed(1)) },
    ]),
  ),
)

function fail(message: string): void {
  console.error(message)
  process.exitCode = 1
}
if (guarded.some(({ stale }) => stale > 0)) fail('A session did not read its own write.')
if (control.stale === 0) fail('The control read nothing stale, so this run proves nothing.')
