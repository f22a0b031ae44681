import pg from 'pg'
import { drawChart } from './chart.js'
import {
  againstTarget,
  median,
  rotated,
  table,
  withSpread,
  Worker,
  type Sections,
  type Setup,
} from './harness.js'
import type { Name, Work } from './workers/contenders.js'

const PREPARED = 'pg-ambient, prepare'
const PEERS: Name[] = ['pg', 'pg, named', 'pg, named, pipeline', 'pg-promise', 'postgres.js']
const NAMES: Name[] = [PREPARED, 'pg-ambient', ...PEERS]
const WORKS: Record<Work, { title: string; updates: number; target: number; against: Name[] }> = {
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

async function measure(setup: Setup, workers: Map<Name, Worker>, work: Work, label: string): Promise<Rates> {
  const rates: Rates = new Map([...workers.keys()].map((name) => [name, []]))
  // The first work finds the processes cold, and V8 takes tens of thousands of calls to settle.
  const warmUp = work === 'statements' ? 6000 : 1000
  const cpu = new Map<Name, number>()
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
    for (const name of names)
      if (!workers.has(name)) workers.set(name, await Worker.start('throughput', name, node, setup))
    rates.set(
      work,
      await measure(setup, new Map(names.map((name) => [name, workers.get(name)!])), work, label),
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
      const of = (name: Name): number => median(rates.get(work)!.get(name)!)
      return againstTarget(of(ours) / Math.max(...against.map(of)), target)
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

export async function throughput(setup: Setup): Promise<Sections> {
  const proxy = await Worker.start('latency', 'latency', process.execPath, setup)
  const delayed = await proxy.call<string>('url')
  const trip = await roundTripMillis(delayed)
  const places: Place[] = []
  for (const [major, node] of setup.nodes) {
    places.push(await visit(setup, node, `Node ${major}, loopback`))
    places.push(await visit({ ...setup, url: delayed }, node, `Node ${major}, +2 ms`))
  }
  await proxy.stop()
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
    chart: drawChart(panels),
  }
}
