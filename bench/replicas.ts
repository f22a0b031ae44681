// Writes on a primary and reads back from streaming standbys whose lag keeps changing.
import { createHash } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import pg from 'pg'
import { createDatabase, type Database } from 'pg-ambient'
import { type Postgres, startPostgres } from '../dev/postgres.js'
import { table, whole, type Sections, type Setup } from './harness.js'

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

/** The last is a control, which nothing keeps from reading a stale row. */
function waysToRead(db: Database): Way[] {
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
  return [...guarded, control]
}

async function startCluster(): Promise<[Postgres, ...Postgres[]]> {
  const primary = await startPostgres({ config: { wal_keep_size: '256MB' } })
  const client = await connect(primary)
  await client.query(`
    CREATE TABLE rows AS SELECT id, -1 AS version FROM generate_series(1, ${CALLERS}) AS id;
    ALTER TABLE rows ADD PRIMARY KEY (id)`)
  await client.end()
  const standby = {
    standbyOf: primary,
    config: { wal_retrieve_retry_interval: '100ms', hot_standby_feedback: 'on' },
  }
  return [primary, await startPostgres(standby), await startPostgres(standby)]
}

/** The ways take turns, so that all meet the same lag. Each caller is the only one to write its row. */
async function writeAndRead(db: Database, ways: Way[], pairs: number): Promise<void> {
  let started = 0
  async function call(id: number): Promise<void> {
    const read = db.transaction(
      () =>
        db.one<Reading>('SELECT version, pg_is_in_recovery() AS "onReplica" FROM rows WHERE id = $1', [id]),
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

  await Promise.all(Array.from({ length: CALLERS }, (_, index) => call(index + 1)))
}

export async function replicas({ replicaPairs: pairs }: Setup): Promise<Sections> {
  const [primary, ...standbys] = await startCluster()
  const db = createDatabase(primary.url, { replicas: standbys.map(({ url }) => url) })
  const ways = waysToRead(db)
  const finished = new AbortController()
  const sampled = Promise.all(standbys.map((standby, index) => varyLag(standby, index, finished.signal)))
  await writeAndRead(db, ways, pairs)
  finished.abort()
  const lags = (await sampled).flat().sort((a, b) => a - b)
  await db.end()
  await Promise.all([...standbys, primary].map((server) => server.stop()))

  if (ways.slice(0, -1).some(({ stale }) => stale > 0)) fail('A session did not read its own write.')
  if (ways.at(-1)!.stale === 0) fail('The control read nothing stale, so this run proves nothing.')
  const lagAt = (share: number): string =>
    `${lags[Math.floor(share * (lags.length - 1))]?.toFixed(0) ?? '?'} ms`
  const rows = ways.map(({ name, stale, onReplica }) => [
    name,
    whole(pairs),
    whole(stale),
    `${((100 * onReplica) / pairs).toFixed(1)}%`,
  ])
  return {
    replicas:
      `${table(['The read', 'Pairs', 'Stale reads', 'Served by replicas'], rows)}\n\n` +
      `Lag, as the age of a standby's newest commit: median ${lagAt(0.5)}, 90th percentile ${lagAt(0.9)}, ` +
      `most ${lagAt(1)}. Node ${process.versions.node}.`,
  }
}

function fail(message: string): void {
  console.error(message)
  process.exitCode = 1
}
