import { setTimeout as sleep } from 'node:timers/promises'
import { arrivals } from './arrivals.js'
import { openPool, POOL_SIZE } from './pools.js'
import { drive, serve } from './serve.js'

export interface Losses {
  sent: number
  lost: number
}

export interface Offered {
  finishedPerSecond: number
  quiet: Losses
}

const DEADLINE_MILLIS = 1000
/** A queue that only grows is longer than the deadline by then, and serves nobody in time. */
const BUILD_UP_MILLIS = 2 * DEADLINE_MILLIS
const STATEMENT = 'SELECT pg_sleep(0.02)'

const pool = await openPool({ shedLoad: true }, DEADLINE_MILLIS)

/** Tells whether it finished in time. On every library, a request that is late sends no more statements. */
async function request(statements: number, due: number, tenant?: string): Promise<boolean> {
  const inTime = (): boolean => performance.now() - due <= DEADLINE_MILLIS
  async function work(): Promise<void> {
    for (let sent = 0; sent < statements && inTime(); sent++) await pool.query(STATEMENT)
  }
  async function logInAndWork(): Promise<void> {
    await pool.query('SELECT 1')
    await pool.runAs(tenant!, work)
  }
  return pool
    .request({ timeoutMillis: DEADLINE_MILLIS }, tenant ? logInAndWork : work)
    .then(inTime, () => false)
}

function lossesOf(outcomes: boolean[]): Losses {
  return { sent: outcomes.length, lost: outcomes.filter((finished) => !finished).length }
}

/** With `quietPerSecond`, the load is one tenant's, and another tenant sends that many beside it. */
async function offer(
  statements: number,
  perSecond: number,
  millis: number,
  quietPerSecond: number,
): Promise<Offered> {
  // A service has served such requests before it is overloaded with them.
  const tenant = quietPerSecond ? 'busy' : undefined
  await Promise.all(Array.from({ length: POOL_SIZE }, () => request(statements, performance.now(), tenant)))

  const from = performance.now() + BUILD_UP_MILLIS
  const until = from + millis
  let finished = 0
  async function send(due: number, sender: string | undefined): Promise<boolean> {
    const inTime = await request(statements, due, sender)
    if (inTime && performance.now() >= from && performance.now() < until) finished++
    return inTime
  }
  const quiet: boolean[] = []
  function sendQuietly(due: number): void {
    // Only those whose deadline falls within the run can be judged.
    const place = due + DEADLINE_MILLIS < until ? quiet.push(false) - 1 : undefined
    void send(due, 'quiet').then((inTime) => place !== undefined && (quiet[place] = inTime))
  }
  const total = BUILD_UP_MILLIS + millis
  await Promise.all([
    arrivals(perSecond, total, (due) => void send(due, tenant)),
    quietPerSecond && arrivals(quietPerSecond, total, sendQuietly),
  ])
  await sleep(Math.max(until - performance.now(), 0))
  return { finishedPerSecond: (1000 * finished) / millis, quiet: lossesOf(quiet) }
}

/** So many callers each send one request after another, so the queue keeps its length. */
async function steadyQueue(statements: number, callers: number, millis: number): Promise<Losses> {
  const outcomes: boolean[] = []
  await drive(callers, millis, async () => {
    const finished = await request(statements, performance.now())
    outcomes.push(finished)
    if (!finished) await sleep(10)
  })
  return lossesOf(outcomes)
}

async function burst(statements: number, size: number): Promise<Losses> {
  const due = performance.now()
  return lossesOf(await Promise.all(Array.from({ length: size }, () => request(statements, due))))
}

async function statementsPerSecond(millis: number): Promise<number> {
  const { calls, seconds } = await drive(2 * POOL_SIZE, millis, () => request(1, performance.now()))
  return calls / seconds
}

serve({ offer, steadyQueue, burst, statementsPerSecond })
