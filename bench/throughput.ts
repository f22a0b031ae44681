import pg from 'pg'
import { drawChart } from './chart.js'
import {
  againstTarget,
  median,
  rotated,
  STAY_WARM,
  table,
  withSpread,
  Worker,
  type Sections,
  type Setup,
} from './harness.js'
import type { Name, Work } from './workers/contenders.js'

export const PREPARED = 'pg-ambient, prepare'
const PEERS: Name[] = ['pg', 'pg, named', 'pg, named, pipeline', 'pg-promise', 'postgres.js']
const NAMES: Name[] = [PREPARED, 'pg-ambient', ...PEERS]
export const WORKS: Record<Work, { title: string; updates: number; target: number; against: Name[] }> = {
  statements: { title: '3 statements', updates: 3, target: 1.1, against: PEERS },
  atomics: { title: '3 atomics', updates: 3, target: 1.7, against: PEERS },
  parallel: { title: '10 under Promise.all', updates: 10, target: 1.4, against: PEERS },
  lone: { title: 'A lone statement', updates: 0, target: 0.95, against: ['pg, named'] },
}

/** Calls per second, by round. */
type Rates = Map<Name, number[]>

interface Place {
  readonly label: string
  readonly rates: Map<Work, Rates>
}

/** Each worker's calls per second, by round. `cold` if this is the first work that the processes do. */
export async function measure<Key extends string>(
  setup: Setup,
  workers: Map<Key, Worker>,
  work: Work,
  label: string,
  cold: boolean,
): Promise<Map<Key, number[]>> {
  const rates = new Map([...workers.keys()].map((name) => [name, [] as number[]]))
  const warmUp = setup.warmUpMillis / (cold ? 1 : 6)
  const cpu = new Map<Key, number>()
  for (let round = 0; round <= setup.rounds; round++) {
    for (const [name, worker] of rotated([...workers], round)) {
      await setup.admin.query('UPDATE accounts SET cents = 0 WHERE cents <> 0')
      await setup.admin.query('VACUUM accounts')
      const ran = await worker.call<{ calls: number; seconds: number; cpuMicros: number }>(
        'run',
        work,
        round > 0 ? setup.millis : warmUp,
      )
      const { rows } = await setup.admin.query<{ sum: number }>('SELECT sum(cents)::int FROM accounts')
      if (rows[0]!.sum !== ran.calls * WORKS[work].updates)
        throw new Error(`${name} did not store what it counted`)
      if (round > 0) rates.get(name)!.push(ran.calls / ran.seconds)
      cpu.set(name, ran.cpuMicros)
    }
  }
  for (const [name, values] of rates) {
    console.error(
      `${label}, ${work}, ${name}: ${withSpread(values)} a second, ${cpu.get(name)!.toFixed(0)} µs of CPU each`,
    )
  }
  return rates
}

async function visit(setup: Setup, node: string, label: string): Promise<Place> {
  const rates = new Map<Work, Rates>()
  const workers = new Map<Name, Worker>()
  for (const work of Object.keys(WORKS) as Work[]) {
    const names = NAMES.filter((name) => setup.match.test(`${label}, ${work}, ${name}`))
    const cold = names.some((name) => !workers.has(name))
    for (const name of names)
      if (!workers.has(name))
        workers.set(name, await Worker.start('throughput', name, node, setup, STAY_WARM))
    rates.set(
      work,
      await measure(setup, new Map(names.map((name) => [name, workers.get(name)!])), work, label, cold),
    )
  }
  for (const worker of workers.values()) await worker.stop()
  return { label, rates }
}

async function roundTripMillis(url: string): Promise<number> {
  const client = new pg.Client(url)
  await client.connect()
  const start = performance.now()
  for (let trip = 0; trip < 200; trip++) await client.query('SELECT 1')
  const millis = (performance.now() - start) / 200
  await client.end()
  return millis
}

function ratios(
  places: Place[],
  ours: Name,
  goal: (work: Work) => { target: number; against: Name[] },
): string {
  const rows = (Object.keys(WORKS) as Work[]).map((work) => {
    const { target, against } = goal(work)
    const cells = places.map(({ rates }) => {
      const of = (name: Name): number[] => rates.get(work)!.get(name)!
      // Each round gives a ratio, so a drift in the machine's speed cancels out.
      const ratioTo = (peer: Name): number => median(of(ours).map((rate, round) => rate / of(peer)[round]!))
      return againstTarget(Math.min(...against.map(ratioTo)), target)
    })
    const rival = against.length > 1 ? 'the fastest peer' : against[0]!
    return [WORKS[work].title, rival, target > 0 ? `${target}x` : 'none', ...cells]
  })
  return table(['Work', 'Against', 'Target', ...places.map(({ label }) => label)], rows)
}

function details({ label, rates }: Place): string {
  const rows = NAMES.map((name) => [
    name,
    ...[...rates.values()].map((byName) => withSpread(byName.get(name)!)),
  ])
  return table([label, ...Object.values(WORKS).map(({ title }) => title)], rows)
}

/** Gives `use` the URL of a proxy that adds 2 ms to each round trip. */
export async function withLatency<T>(setup: Setup, use: (url: string) => Promise<T>): Promise<T> {
  const proxy = await Worker.start('latency', 'latency', process.execPath, setup)
  const result = await use(await proxy.call<string>('url'))
  await proxy.stop()
  return result
}

export async function throughput(setup: Setup): Promise<Sections> {
  const places: Place[] = []
  const trip = await withLatency(setup, async (delayed) => {
    const millis = await roundTripMillis(delayed)
    for (const [major, node] of setup.nodes) {
      places.push(await visit(setup, node, `Node ${major}, loopback`))
      places.push(await visit({ ...setup, url: delayed }, node, `Node ${major}, +2 ms`))
    }
    return millis
  })
  if (places.some(({ rates }) => [...rates.values()].some(({ size }) => size < NAMES.length))) return {}

  const panels = places.slice(-2).map(({ label, rates }) =>
    [...rates].map(([work, byName]) => ({
      title: WORKS[work].title,
      place: label,
      bars: NAMES.map((name) => ({ name, value: median(byName.get(name)!), ours: !PEERS.includes(name) })),
    })),
  )
  return {
    prepared: ratios(places, PREPARED, (work) => WORKS[work]),
    defaults: ratios(places, 'pg-ambient', (work) => ({ target: work === 'lone' ? 0 : 1, against: ['pg'] })),
    throughput: [
      ...places.map(details),
      `An idle round trip through the proxy took ${trip.toFixed(1)} ms.`,
    ].join('\n\n'),
    'performance.svg': drawChart(panels),
  }
}
