import { againstTarget, median, rotated, table, whole, Worker, type Sections, type Setup } from './harness.js'

interface Run {
  oid: number
  megabytesPerSecond: number
  peakMegabytes: number
}

const SIDES = ['pg-ambient', 'postgres.js']

/** A new process each time, so that its peak memory is this run's. */
async function inWorker(setup: Setup, side: string, job: string, ...args: number[]): Promise<Run> {
  const [node] = setup.nodes.values()
  const worker = await Worker.start('large-objects', side, node!, setup)
  const run = await worker.call<Run>(job, ...args)
  await worker.stop()
  return run
}

/** Writes an object and reads it back. */
async function writeAndRead(setup: Setup, side: string, megabytes: number): Promise<Run[]> {
  const written = await inWorker(setup, side, 'write', megabytes)
  const read = await inWorker(setup, side, 'read', megabytes, written.oid)
  await setup.admin.query('SELECT lo_unlink($1)', [written.oid])
  await setup.admin.query('VACUUM pg_largeobject')
  await setup.admin.query('CHECKPOINT')
  return [written, read]
}

export async function largeObjects(setup: Setup): Promise<Sections> {
  const lines: string[][] = []
  for (const megabytes of setup.loadMillis < 1000 ? [2] : [100, 1000]) {
    const rounds: Record<string, Run[]>[] = []
    while (rounds.length < (megabytes > 100 ? 1 : Math.min(setup.slowRounds, 3))) {
      const round: Record<string, Run[]> = {}
      for (const side of rotated(SIDES, rounds.length))
        round[side] = await writeAndRead(setup, side, megabytes)
      rounds.push(round)
    }
    for (const [at, work] of ['Write', 'Read'].entries()) {
      const medians = (field: keyof Run): number[] =>
        SIDES.map((side) => median(rounds.map((round) => round[side]![at]![field])))
      const [rates, peaks] = [medians('megabytesPerSecond'), medians('peakMegabytes')]
      lines.push([
        `${work} ${whole(megabytes)} MB`,
        `${whole(rates[0]!)} (${whole(rates[1]!)})`,
        againstTarget(rates[0]! / rates[1]!, 0.9),
        `${whole(peaks[0]!)} (${whole(peaks[1]!)})`,
      ])
    }
  }
  const head = ['Work', 'MB a second (postgres.js)', 'Against postgres.js', 'Peak MB (postgres.js)']
  return { 'large objects': table(head, lines) }
}
