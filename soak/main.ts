// npm run soak -- [--transfers N] [--seed N]
import { cpus } from 'node:os'
import { parseArgs } from 'node:util'
import { judge } from './checks.js'
import { CLIENTS, soak } from './run.js'

/** With fewer, a fault might not get its turn. */
const MIN_TRANSFERS = 2000

function readArguments(): { transfers: number; seed: number } {
  const { values } = parseArgs({
    options: { transfers: { type: 'string', default: '100000' }, seed: { type: 'string', default: '1' } },
  })
  const [transfers, seed] = [Number(values.transfers), Number(values.seed)]
  if (!Number.isInteger(transfers) || transfers < MIN_TRANSFERS || transfers > 10_000_000) {
    throw new TypeError(`--transfers must be a whole number from ${MIN_TRANSFERS} to 10000000`)
  }
  if (!Number.isInteger(seed)) throw new TypeError('--seed must be a whole number')
  return { transfers, seed }
}

/** Rejects when the run has taken too long or is interrupted, so that its processes are still stopped. */
function interruption(limitMillis: number): Promise<never> {
  return new Promise((_resolve, reject) => {
    setTimeout(() => reject(new Error(`Not finished after ${limitMillis / 1000} s`)), limitMillis).unref()
    for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => reject(new Error('Interrupted')))
  })
}

async function main(after: (step: () => unknown) => void): Promise<boolean> {
  const { transfers, seed } = readArguments()
  console.log(
    `${transfers} transfers from ${CLIENTS} clients, seed ${seed}. ` +
      `Node ${process.version}, ${cpus().length} x ${cpus()[0]?.model}`,
  )
  const start = performance.now()
  const facts = await Promise.race([soak({ after }, transfers, seed), interruption(300_000 + 20 * transfers)])
  const seconds = (performance.now() - start) / 1000

  const endings = Object.entries(facts.traffic.endings).map(([ending, count]) => `${ending}: ${count}`)
  console.log(
    `\nTook ${seconds.toFixed(0)} s. Answers to transfers, resent ones too: ${endings.join(', ')}\n`,
  )
  const checks = judge(facts)
  for (const { name, passed, figures } of checks) {
    console.log(`${passed ? 'ok    ' : 'FAILED'} ${name.padEnd(47)} ${figures}`)
  }
  return checks.every(({ passed }) => passed)
}

const cleanups: (() => unknown)[] = []
const passed = await main((step) => cleanups.unshift(step)).catch((error: Error) => {
  console.error(error.message)
  return false
})
for (const step of cleanups) await step()
// After an interruption, the clients are still sending.
process.exit(passed ? 0 : 1)
