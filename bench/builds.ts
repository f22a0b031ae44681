import {
  judged,
  median,
  percentile,
  STAY_WARM,
  table,
  whole,
  Worker,
  type Sections,
  type Setup,
} from './harness.js'
import { measure, PREPARED, WORKS } from './throughput.js'
import type { Work } from './workers/contenders.js'

/**
 * The throughput part's work on loopback, where the library's own cost shows, on this build and on the one in
 * `folder`. The two take turns, and each round gives a ratio, so a drift in the machine's speed cancels out.
 */
export async function compareBuilds(setup: Setup, folder: string): Promise<Sections> {
  const rows: string[][] = []
  // Two builds differ by less than two libraries do, so it takes more rounds to tell.
  const paired = { ...setup, rounds: 3 * setup.rounds }
  for (const [major, node] of setup.nodes) {
    for (const name of ['pg-ambient', PREPARED]) {
      const labelOf = (work: Work): string => `Node ${major}, loopback, ${work}, ${name}`
      const works = (Object.keys(WORKS) as Work[]).filter((work) => setup.match.test(labelOf(work)))
      if (works.length === 0) continue
      const workers = new Map([
        ['this build', await Worker.start('throughput', name, node, setup, STAY_WARM)],
        ['the other', await Worker.start('throughput', name, node, { ...setup, library: folder }, STAY_WARM)],
      ])
      for (const work of works) {
        const rates = await measure(paired, workers, work, `Node ${major}, ${name}`, work === works[0])
        const [ours, theirs] = [...rates.values()] as [number[], number[]]
        const ratios = ours.map((rate, round) => rate / theirs[round]!)
        const [low, middle, high] = [0.25, 0.5, 0.75].map((share) => percentile(ratios, share).toFixed(2))
        rows.push([
          `Node ${major}, ${name}`,
          WORKS[work].title,
          whole(median(ours)),
          whole(median(theirs)),
          judged(`${middle}x`, Number(high) >= 1),
          `${low} to ${high}`,
        ])
      }
      for (const worker of workers.values()) await worker.stop()
    }
  }
  const head = ['Calls a second', 'Work', 'This build', 'The other', 'Ratio', 'Middle half of the rounds']
  return {
    builds: `${table(head, rows)}\n\nThe target is 1x. It is missed if three rounds in four are slower.`,
  }
}
