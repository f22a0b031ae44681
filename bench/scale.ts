import { median, rotated, table, whole, withSpread, Worker, type Sections, type Setup } from './harness.js'

/** Interleaved rounds of `measure` over `sizes`, after one that warms up. */
async function sample(
  setup: Setup,
  sizes: number[],
  measure: (size: number) => Promise<number>,
): Promise<number[][]> {
  const samples = new Map(sizes.map((size) => [size, [] as number[]]))
  for (let round = 0; round <= setup.slowRounds; round++) {
    for (const size of rotated(sizes, round)) samples.get(size)!.push(await measure(size))
  }
  return [...samples.values()].map((values) => values.slice(1))
}

export async function scale(setup: Setup): Promise<Sections> {
  const sessions = [100, 1000, 10_000]
  const { fanOuts } = setup
  const sessionRows: string[][] = []
  const fanOutRows: string[][] = []
  for (const [major, node] of setup.nodes) {
    const worker = await Worker.start('scale', 'scale', node, setup)
    const micros = await sample(setup, sessions, async (count) => {
      const { calls, seconds } = await worker.call<{ calls: number; seconds: number }>(
        'run',
        count,
        setup.millis,
      )
      return (1e6 * seconds) / calls
    })
    const bytes = await sample(setup, sessions, (count) => worker.call('bytesPerSession', count))
    sessionRows.push([`Node ${major}, µs per request`, ...micros.map(withSpread)])
    sessionRows.push([
      `Node ${major}, bytes per waiting request`,
      ...bytes.map((values) => whole(median(values))),
    ])

    for (const inTransaction of [false, true]) {
      const seconds = await sample(setup, fanOuts, (count) =>
        worker.call('fanOutSeconds', count, inTransaction),
      )
      const [few, many] = seconds.map(median) as [number, number]
      const label = `Node ${major}, in a ${inTransaction ? 'transaction' : 'session'}`
      fanOutRows.push([
        label,
        `${whole(1000 * few)} ms`,
        `${whole(1000 * many)} ms`,
        `${(many / few).toFixed(1)}x`,
      ])
    }
    await worker.stop()
  }
  return {
    sessions: table(['Open sessions', ...sessions.map(whole)], sessionRows),
    'fan-out': table(['Statements at once', ...fanOuts.map(whole), 'Ratio'], fanOutRows),
  }
}
