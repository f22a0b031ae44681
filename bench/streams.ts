import {
  againstTarget,
  median,
  rotated,
  table,
  whole,
  withSpread,
  Worker,
  type Sections,
  type Setup,
} from './harness.js'

interface Run {
  rowsPerSecond: number
  peakMegabytes: number
}

/** V8 enlarges its young generation the longer a process allocates, which would pass for the stream's memory. */
const FIXED_YOUNG_GENERATION = ['--min-semi-space-size=16', '--max-semi-space-size=16']

/** A new process each time, so that its peak memory is this run's. */
async function runOnce(setup: Setup, node: string, side: string, work: string, rows: number): Promise<Run> {
  const worker = await Worker.start('streams', side, node, setup, FIXED_YOUNG_GENERATION)
  await worker.call('run', work, setup.streamRows.at(-1)! / 10)
  await setup.admin.query('TRUNCATE sink')
  const run = await worker.call<Run>('run', work, rows)
  await worker.stop()
  await setup.admin.query('TRUNCATE sink')
  return run
}

export async function streams(setup: Setup): Promise<Sections> {
  const lines: string[][] = []
  for (const [major, node] of setup.nodes) {
    for (const work of ['cursor', 'copyFrom', 'copyTo']) {
      for (const rows of setup.streamRows) {
        const runs = { ours: [] as Run[], direct: [] as Run[] }
        for (
          let round = 0;
          round < (rows > 1e6 ? Math.min(setup.slowRounds, 5) : setup.slowRounds);
          round++
        ) {
          for (const [side, list] of rotated(Object.entries(runs), round))
            list.push(await runOnce(setup, node, side, work, rows))
        }
        const [ours, direct] = Object.values(runs).map((list) => list.map((run) => run.rowsPerSecond)) as [
          number[],
          number[],
        ]
        const peaks = Object.values(runs).map((list) => whole(median(list.map((run) => run.peakMegabytes))))
        // Round by round, since the machine's speed drifts over a series this long.
        const ratio = againstTarget(median(ours.map((rate, round) => rate / direct[round]!)), 0.9)
        lines.push([
          `${work}, Node ${major}`,
          whole(rows),
          withSpread(ours),
          ratio,
          `${peaks[0]} (${peaks[1]})`,
        ])
        console.error(lines.at(-1)!.join('  '))
      }
    }
  }
  return {
    streams: table(['Work', 'Rows', 'Rows a second', 'Against direct use', 'Peak MB (direct)'], lines),
  }
}
