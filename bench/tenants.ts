import { judged, percentile, table, whole, type Sections, type Setup } from './harness.js'
import { nodeOfPools, onEachPool, POOL_NAMES } from './pools.js'
import type { BusyWork, Neighbours } from './workers/tenants.js'

const WORKS: { work: BusyWork; title: string; timesLower: number; keeps?: number }[] = [
  { work: 'statement', title: 'One statement of 20 ms', timesLower: 15, keeps: 95 },
  { work: 'transaction', title: 'A transaction that waits 100 ms, with `maxPerGroup: 8`', timesLower: 100 },
]

/** One tenant keeps 200 requests in flight, and another sends a light one every 10 ms. */
export async function tenants(setup: Setup): Promise<Sections> {
  const rows: string[][] = []
  for (const { work, title, timesLower, keeps } of WORKS) {
    const results = await onEachPool(setup, 'tenants', (worker) =>
      worker.call<Neighbours>('neighbours', work, 2 * setup.loadMillis),
    )
    const p99 = ({ quietMillis }: Neighbours): number => percentile(quietMillis, 0.99)
    const [bare, ours] = [results['pg.Pool'], results['pg-ambient']]
    const lower = p99(bare) / p99(ours)
    const kept = (100 * ours.busyPerSecond) / bare.busyPerSecond
    rows.push(
      [
        title,
        "The other tenant's p99",
        ...POOL_NAMES.map((name) => `${p99(results[name]).toFixed(1)} ms`),
        judged(`${lower.toFixed(1)} times lower`, lower >= timesLower),
        `${timesLower} times lower`,
      ],
      [
        '',
        'Its own requests a second',
        ...POOL_NAMES.map((name) => whole(results[name].busyPerSecond)),
        judged(`${kept.toFixed(1)}%`, kept >= (keeps ?? 0)),
        keeps ? `${keeps}%` : 'none',
      ],
    )
  }
  const head = [`The busy tenant's request, ${nodeOfPools(setup)}`, 'Measure', ...POOL_NAMES]
  return { tenants: table([...head, 'Against pg.Pool', 'Target'], rows) }
}
