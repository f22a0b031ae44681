import { Worker, type Setup } from './harness.js'
import type { PoolName } from './workers/pools.js'

export const POOL_NAMES: PoolName[] = ['pg.Pool', 'postgres.js', 'pg-ambient']

/**
 * Gives each library a new process, and uses them side by side. That is only for work that waits on the
 * server's sleeps, where they do not compete for the cores.
 */
export async function onEachPool<Result>(
  setup: Setup,
  script: string,
  use: (worker: Worker) => Promise<Result>,
): Promise<Record<PoolName, Result>> {
  const node = [...setup.nodes.values()].at(-1)!
  const workers = await Promise.all(POOL_NAMES.map((name) => Worker.start(script, name, node, setup)))
  const results = await Promise.all(workers.map(use))
  await Promise.all(workers.map((worker) => worker.stop()))
  return Object.fromEntries(POOL_NAMES.map((name, at) => [name, results[at]])) as Record<PoolName, Result>
}

/** The version of Node that `onEachPool` runs. */
export function nodeOfPools({ nodes }: Setup): string {
  return `Node ${[...nodes.keys()].at(-1)}`
}
