import { median, percentile, rotated, table, whole, Worker, type Sections, type Setup } from './harness.js'

interface Burst {
  greedySeconds: number
  lightMillis: number[]
}

const GREEDY_STATEMENTS = 500

export async function fairness(setup: Setup): Promise<Sections> {
  const rows: string[][] = []
  for (const [major, node] of setup.nodes) {
    const sides = []
    for (const name of ['pg.Pool', 'pg-ambient']) {
      const worker = await Worker.start('fairness', name, node, setup)
      await worker.call('burst')
      sides.push({ name, worker, bursts: [] as Burst[] })
    }
    for (let round = 0; round < setup.slowRounds; round++) {
      for (const { worker, bursts } of rotated(sides, round)) bursts.push(await worker.call<Burst>('burst'))
    }
    for (const { worker } of sides) await worker.stop()

    const figures = sides.map(({ name, bursts }) => {
      const light = bursts.flatMap(({ lightMillis }) => lightMillis)
      const rate = GREEDY_STATEMENTS / median(bursts.map(({ greedySeconds }) => greedySeconds))
      return { name, p50: median(light), p99: percentile(light, 0.99), rate }
    })
    const bare = figures[0]!
    for (const side of figures) {
      const { name, p50, p99, rate } = side
      const [lower, kept] =
        side === bare
          ? ['', '']
          : [` (${(bare.p99 / p99).toFixed(1)} times lower)`, ` (${whole((100 * rate) / bare.rate)}%)`]
      rows.push([
        `${name}, Node ${major}`,
        `${p50.toFixed(1)} ms`,
        `${p99.toFixed(1)} ms${lower}`,
        `${whole(rate)}${kept}`,
      ])
    }
  }
  return { fairness: table(['Pool', 'Light, median', 'Light, p99', 'Greedy statements a second'], rows) }
}
