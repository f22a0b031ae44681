import { setTimeout as sleep } from 'node:timers/promises'
import pg from 'pg'
import { againstTarget, median, percentile, rotated, table, whole, withSpread } from './harness.js'
import {
  FEEDS,
  NO_FEED,
  NOTIFY,
  RECORDING_ONLY,
  until,
  WATCH,
  watchFeed,
  withFeed,
  type Setup,
} from './live-feeds.js'

const UNTRACKED = 'An untracked table'
const WITH_UNTRACKED = Object.entries({ [UNTRACKED]: NO_FEED, ...FEEDS })
const RECORDED = 'Tracked, with no subscriber at work'
const PREPARED = `${WATCH}, with \`prepare\``
const FOR_WRITERS = Object.entries({
  [UNTRACKED]: NO_FEED,
  [RECORDED]: RECORDING_ONLY,
  [PREPARED]: watchFeed(true),
  ...FEEDS,
})
const WRITERS = 32
const WRITER_ROUNDS = 15
const INSERT_RANGE = 'INSERT INTO events (id) SELECT generate_series($1::integer, $2)'

async function openPool(url: string, max: number): Promise<pg.Pool> {
  const pool = new pg.Pool({ connectionString: url, max, idleTimeoutMillis: 0 })
  await Promise.all(Array.from({ length: max }, () => pool.query('SELECT 1')))
  return pool
}

/**
 * Transactions of five rows start on a fixed schedule, whether or not the earlier ones have ended. The first
 * sixth is not counted: in it the subscriber opens its connections, and its code is compiled.
 */
export async function delay(setup: Setup): Promise<string> {
  const [perCommit, perSecond] = [5, 5000]
  const commits = Math.ceil((12 * setup.scale * perSecond) / perCommit)
  const pool = await openPool(setup.url, 8)
  const rows: string[][] = []
  for (const [name, feed] of Object.entries(FEEDS)) {
    const committed: number[] = []
    const heard = new Map<number, number>()
    const seconds = await withFeed(
      setup,
      feed,
      (id) => heard.set(id, performance.now()),
      async () => {
        const started = performance.now()
        const writes: Promise<unknown>[] = []
        for (let at = 0; at < commits; at++) {
          while (performance.now() < started + (1000 * at * perCommit) / perSecond) await sleep(1)
          const values = [at * perCommit, (at + 1) * perCommit - 1]
          const write = pool.query({ name: 'range', text: INSERT_RANGE, values })
          writes.push(write.then(() => (committed[at] = performance.now())))
        }
        await Promise.all(writes)
        const elapsed = (performance.now() - started) / 1000
        await until(name, () => heard.size === commits * perCommit)
        return elapsed
      },
    )
    // A push can arrive before the writer has read the answer to its COMMIT.
    const delays = [...heard]
      .filter(([id]) => id >= heard.size / 6)
      .map(([id, at]) => Math.max(0, at - committed[Math.floor(id / perCommit)]!))
    const [p50, p99] = [median(delays), percentile(delays, 0.99)]
    const verdict = name === WATCH && p99 > 150 ? ' (missed)' : ''
    rows.push([name, whole(heard.size / seconds), p50.toFixed(1), p99.toFixed(1) + verdict])
  }
  await pool.end()
  return table(['From commit to delivery', 'Changes a second', 'Median, ms', 'p99, ms (target 150)'], rows)
}

/**
 * Each feed has a subscriber, which shares the machine with the writers. One that fell behind would leave them
 * more of it, so the table also says how much it had heard when they stopped. A first round warms them all up.
 */
export async function writers(setup: Setup): Promise<string> {
  const pool = await openPool(setup.url, WRITERS)
  const rates = new Map(FOR_WRITERS.map(([name]) => [name, [] as number[]]))
  const heardShares = new Map(FOR_WRITERS.map(([name]) => [name, [] as number[]]))
  let lastId = 0
  async function writeFor(millis: number): Promise<number> {
    const [started, first] = [performance.now(), lastId]
    const writer = async (): Promise<void> => {
      while (performance.now() < started + millis) {
        await pool.query({ name: 'one', text: 'INSERT INTO events (id) VALUES ($1)', values: [++lastId] })
      }
    }
    await Promise.all(Array.from({ length: WRITERS }, writer))
    return (1000 * (lastId - first)) / (performance.now() - started)
  }
  for (let round = 0; round <= WRITER_ROUNDS; round++) {
    for (const [name, feed] of rotated(FOR_WRITERS, round)) {
      const firstId = lastId
      let heard = 0
      const warmThenMeasure = async (): Promise<void> => {
        await writeFor(1000 * setup.scale)
        const rate = await writeFor(2000 * setup.scale)
        if (round === 0) return
        rates.get(name)!.push(rate)
        heardShares.get(name)!.push(heard / (lastId - firstId))
      }
      await withFeed(setup, feed, () => heard++, warmThenMeasure)
    }
  }
  await pool.end()
  const ratio = (name: string, to: string, target: number): string =>
    againstTarget(
      median(rates.get(name)!.map((rate, round) => rate / rates.get(to)![round]!)),
      [WATCH, PREPARED, RECORDED].includes(name) ? target : 0,
    )
  return table(
    [
      `${WRITERS} writers of single rows`,
      'Commits a second',
      'Of untracked (target 0.6x)',
      'Of NOTIFY (target 1.5x)',
      'Heard by the last commit',
    ],
    [...rates].map(([name, all]) => [
      name,
      withSpread(all),
      ratio(name, UNTRACKED, 0.6),
      ratio(name, NOTIFY, 1.5),
      [UNTRACKED, RECORDED].includes(name) ? '' : `${whole(100 * median(heardShares.get(name)!))}%`,
    ]),
  )
}

/** One statement. `--scale 5` makes it a million rows. */
export async function bulk(setup: Setup): Promise<string> {
  const count = Math.ceil(200_000 * setup.scale)
  const rows: string[][] = []
  for (const [name, feed] of WITH_UNTRACKED) {
    let heard = 0
    let peakHeap = 0
    const hear = (): void => {
      if (++heard % 1000 === 0) peakHeap = Math.max(peakHeap, process.memoryUsage().heapUsed)
    }
    await withFeed(setup, feed, hear, async () => {
      const started = performance.now()
      await setup.admin.query(INSERT_RANGE, [1, count])
      const committed = performance.now()
      if (feed !== NO_FEED) await until(name, () => heard === count)
      const delivery = [whole(performance.now() - committed), whole(peakHeap / 2 ** 20)]
      rows.push([name, whole(committed - started), ...(feed === NO_FEED ? ['', ''] : delivery)])
    })
  }
  return table([`One INSERT of ${whole(count)} rows`, 'Writing, ms', 'Delivery, ms', 'Peak heap, MiB'], rows)
}
