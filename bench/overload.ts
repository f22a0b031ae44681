import { judged, table, whole, type Sections, type Setup } from './harness.js'
import { drawLines } from './line-chart.js'
import { nodeOfPools, onEachPool, POOL_NAMES } from './pools.js'
import type { Losses, Offered } from './workers/overload.js'
import type { PoolName } from './workers/pools.js'

type ByPool<Result> = Record<PoolName, Result>

const SIZES = [1, 4, 12]
const OVERLOADS = [2, 4]
/** The chart shows requests of this size, also at the lighter loads. */
const CHARTED = { statements: 4, loads: [0.8, 1.5, ...OVERLOADS] }
const TARGET_PERCENT = 85
/** As parts of capacity, or of what fits in the deadline of one second. */
const QUIET_TENANT = 0.1
const BURST = 0.7
const STEADY_QUEUE = 0.4

const sized = (statements: number): string => `${statements} statement${statements > 1 ? 's' : ''}`

function finishedRow(label: string, results: ByPool<Offered>, capacity: number): string[] {
  const cells = POOL_NAMES.map((name) => {
    const percent = Math.round((100 * results[name].finishedPerSecond) / capacity)
    return judged(`${percent}%`, name !== 'pg-ambient' || percent >= TARGET_PERCENT)
  })
  return [label, 'Finished in time, of capacity', ...cells, `${TARGET_PERCENT}%`]
}

function lostRow(label: string, measure: string, losses: (name: PoolName) => Losses): string[] {
  const cells = POOL_NAMES.map((name) => {
    const { lost, sent } = losses(name)
    return judged(`${whole(lost)} of ${whole(sent)}`, name !== 'pg-ambient' || lost === 0)
  })
  return [label, measure, ...cells, 'None']
}

/** Requests of 20 ms statements with a deadline of one second. pg-ambient has `shedLoad`, and no other option. */
export async function overload(setup: Setup): Promise<Sections> {
  const rates = await onEachPool(setup, 'overload', (worker) =>
    worker.call<number>('statementsPerSecond', 1500),
  )
  const capacityAt = (statements: number): number => rates['pg.Pool'] / statements
  const offer = (statements: number, load: number, quiet = 0): Promise<ByPool<Offered>> => {
    const capacity = capacityAt(statements)
    return onEachPool(setup, 'overload', (worker) =>
      worker.call<Offered>('offer', statements, load * capacity, setup.loadMillis, quiet * capacity),
    )
  }

  const rows: string[][] = []
  const charted: [load: number, ByPool<Offered>][] = []
  for (const statements of SIZES) {
    for (const load of statements === CHARTED.statements ? CHARTED.loads : OVERLOADS) {
      const results = await offer(statements, load)
      if (statements === CHARTED.statements) charted.push([load, results])
      if (OVERLOADS.includes(load))
        rows.push(
          finishedRow(`${sized(statements)}, ${load} times capacity`, results, capacityAt(statements)),
        )
    }
  }

  const capacity = capacityAt(CHARTED.statements)
  for (const load of OVERLOADS) {
    const results = await offer(CHARTED.statements, load, QUIET_TENANT)
    rows.push(
      finishedRow(
        `One tenant logs in and sends ${sized(CHARTED.statements)}, ${load} times capacity`,
        results,
        capacity,
      ),
      lostRow('', 'Lost by a quiet tenant', (name) => results[name].quiet),
    )
  }

  for (const statements of SIZES) {
    // The burst comes second, so that the library has seen requests to judge it by.
    const results = await onEachPool(setup, 'overload', async (worker) => {
      const fit = capacityAt(statements)
      const steady = await worker.call<Losses>(
        'steadyQueue',
        statements,
        Math.round(STEADY_QUEUE * fit),
        setup.loadMillis,
      )
      return { steady, burst: await worker.call<Losses>('burst', statements, Math.round(BURST * fit)) }
    })
    rows.push(
      lostRow(
        `${sized(statements)}, a burst of 70% of what fits in the deadline`,
        'Lost',
        (name) => results[name].burst,
      ),
      lostRow(
        `${sized(statements)}, a steady queue of 40% of the deadline`,
        'Lost',
        (name) => results[name].steady,
      ),
    )
  }

  const lines = POOL_NAMES.map((name) => ({
    name: name === 'pg-ambient' ? 'pg-ambient, shedLoad' : name,
    ours: name === 'pg-ambient',
    points: charted.map(([load, results]) => ({ x: load * capacity, y: results[name].finishedPerSecond })),
  }))
  return {
    overload: [
      table([`Requests, ${nodeOfPools(setup)}`, 'Measure', ...POOL_NAMES, 'Target'], rows),
      `Capacity is what \`pg.Pool\` runs when it is kept full: ${whole(rates['pg.Pool'])} statements a second.`,
    ].join('\n\n'),
    'overload.svg': drawLines({
      title: `Requests of ${sized(CHARTED.statements)} with a 1 s deadline, on a pool of 10`,
      xLabel: 'Offered, per second',
      yLabel: 'Finished in time, per second',
      limit: { name: 'capacity', y: capacity },
      lines,
    }),
  }
}
