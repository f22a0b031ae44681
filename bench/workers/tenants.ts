import { setTimeout as sleep } from 'node:timers/promises'
import { arrivals } from './arrivals.js'
import { openPool } from './pools.js'
import { serve } from './serve.js'

export type BusyWork = 'statement' | 'transaction'

export interface Neighbours {
  quietMillis: number[]
  busyPerSecond: number
}

const IN_FLIGHT = 200
const QUIET_PER_SECOND = 100
const SETTLE_MILLIS = 300

/** One tenant keeps its requests in flight, for as long as another's are under way. */
async function neighbours(work: BusyWork, millis: number): Promise<Neighbours> {
  const pool = await openPool(work === 'transaction' ? { maxPerGroup: 8 } : {})
  const busyRequest = async (): Promise<unknown> =>
    work === 'statement'
      ? pool.query('SELECT pg_sleep(0.02)')
      : pool.transaction(async (query) => {
          await query('SELECT 1')
          await sleep(100)
        })
  let finished = 0
  let over = false
  async function keepBusy(): Promise<void> {
    for (; !over; finished++) await pool.request({ group: 'busy' }, busyRequest)
  }
  for (let caller = 0; caller < IN_FLIGHT; caller++) void keepBusy()
  await sleep(SETTLE_MILLIS)

  const [start, finishedBefore] = [performance.now(), finished]
  const quiet: Promise<number>[] = []
  await arrivals(QUIET_PER_SECOND, millis, (due) => {
    const answered = pool.request({ group: 'quiet' }, async () => pool.query('SELECT 1'))
    quiet.push(answered.then(() => performance.now() - due))
  })
  const busyPerSecond = (1000 * (finished - finishedBefore)) / (performance.now() - start)
  const quietMillis = await Promise.all(quiet)
  over = true
  return { quietMillis, busyPerSecond }
}

serve({ neighbours })
