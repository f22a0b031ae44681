import {
  againstTarget,
  judged,
  median,
  percentile,
  rotated,
  table,
  withSpread,
  Worker,
  type Sections,
  type Setup,
} from './harness.js'
import { POOL_NAMES } from './pools.js'
import { withLatency } from './throughput.js'
import type { PoolName } from './workers/pools.js'

type Workers = [PoolName, Worker][]

const LOCK_MILLIS = 1000
const FEW_CALLERS = 32

async function compare(
  setup: Setup,
  workers: Workers,
  callers: number,
  warmUp: number,
  target: number,
): Promise<string[]> {
  const rates = new Map(POOL_NAMES.map((name) => [name, [] as number[]]))
  for (let round = 0; round <= setup.rounds; round++) {
    for (const [name, worker] of rotated(workers, round)) {
      const millis = round > 0 ? setup.millis : warmUp
      const { calls, seconds } = await worker.call<{ calls: number; seconds: number }>('run', callers, millis)
      if (round > 0) rates.get(name)!.push(calls / seconds)
    }
  }
  const ratio = median(
    rates.get('pg-ambient')!.map((rate, round) => rate / rates.get('postgres.js')![round]!),
  )
  return [...[...rates.values()].map(withSpread), againstTarget(ratio, target), `${target}x`]
}

/** The p99 hides a few reads that wait out the whole lock, so the slowest is shown too. */
async function besideLock(workers: Workers): Promise<string[]> {
  const cells: string[] = []
  for (const [name, worker] of workers) {
    const times = await worker.call<number[]>('besideLock', FEW_CALLERS, LOCK_MILLIS)
    const [p99, slowest] = [percentile(times, 0.99), percentile(times, 1)]
    cells.push(
      judged(
        `${p99.toFixed(1)} ms (${slowest.toFixed(0)} ms)`,
        name !== 'pg-ambient' || p99 < LOCK_MILLIS / 10,
      ),
    )
  }
  return [...cells, `Under ${LOCK_MILLIS / 10} ms`]
}

/** Lone reads by key. pg-ambient has `shareReads` and `prepare`, and `pg.Pool` has named statements. */
export function sharedReads(setup: Setup): Promise<Sections> {
  return withLatency(setup, async (delayed) => {
    const rates: string[][] = []
    const locks: string[][] = []
    for (const [major, node] of setup.nodes) {
      for (const url of [setup.url, delayed]) {
        const loopback = url === setup.url
        const workers: Workers = []
        for (const name of POOL_NAMES)
          workers.push([name, await Worker.start('shared-reads', name, node, { ...setup, url })])
        for (const callers of [FEW_CALLERS, 256]) {
          const few = callers === FEW_CALLERS
          const warmUp = setup.warmUpMillis / (few ? 2 : 6)
          const cells = await compare(setup, workers, callers, warmUp, few && loopback ? 1.1 : 0.9)
          rates.push([`Node ${major}, ${loopback ? 'loopback' : '+2 ms'}, ${callers} callers`, ...cells])
        }
        if (loopback) locks.push([`Node ${major}`, ...(await besideLock(workers))])
        for (const [, worker] of workers) await worker.stop()
      }
    }
    return {
      'shared reads': table(['Reads a second', ...POOL_NAMES, 'Against postgres.js', 'Target'], rates),
      'shared reads beside a lock': table(
        ["The others' p99 (and slowest) during a lock of 1 s", ...POOL_NAMES, 'Target'],
        locks,
      ),
    }
  })
}
