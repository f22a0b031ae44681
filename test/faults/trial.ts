import { randomUUID } from 'node:crypto'
import { setImmediate } from 'node:timers/promises'
import type { Owner } from '../support/cleanup.js'
import type { SendMode, TestDatabase } from '../support/database.js'
import { startProxy } from '../support/proxy.js'
import { until } from '../support/wait.js'
import { bypassCancels } from './cancel-bypass.js'
import { gate } from './gate.js'
import type { Scenario } from './scenarios.js'

export type Trial = Awaited<ReturnType<typeof trial>>

export interface Mishap {
  /** A stall is for good. After a `delay` the link delivers what it held back, as soon as the caller has aborted. */
  kind: 'cut' | 'stall' | 'stall and abort' | 'delay and abort'
  when: 'before' | 'after'
  flight: number
}

export const GAVE_UP = new Error('gave up waiting')

/** Stalls wait out timers of several seconds, so many trials run at once, each with a server connection. */
const enter = gate(50)
/** Few start at once, as a crowded event loop would look like a stall. */
const start = gate(3)

/**
 * Runs a scenario on a pool of one, through a proxy of its own, and reports what came of it once the server
 * has nothing of it left to do.
 */
export async function trial(server: TestDatabase, send: SendMode, scenario: Scenario, mishap?: Mishap) {
  const leave = await enter()
  const cleanups: (() => unknown)[] = []
  try {
    return await observe({ after: (step) => cleanups.push(step) }, server, send, scenario, mishap)
  } finally {
    await Promise.all(cleanups.map((step) => step())).finally(leave)
  }
}

async function observe(t: Owner, server: TestDatabase, send: SendMode, scenario: Scenario, mishap?: Mishap) {
  const id = randomUUID()
  const proxy = await startProxy(t, server.config)
  const config = send === 'native' ? await bypassCancels(t, proxy.config, server.config) : proxy.config
  const db = server.open(t, { ...config, send, max: 1, application_name: id }, { onError: () => {} })
  const controller = new AbortController()
  const { signal } = controller
  const registered: string[] = []
  const hooks: string[] = []

  const started = await start()
  const fault = mishap && proxy.fault({ ...mishap, action: mishap.kind === 'cut' ? 'cut' : 'stall' })
  let hit: string[] | undefined
  void fault?.fired.then((statements) => {
    hit = statements
    started()
    if (mishap!.kind.endsWith('abort')) controller.abort(GAVE_UP)
    if (mishap!.kind === 'delay and abort') proxy.resume()
  })

  const work = () =>
    scenario.run({
      db,
      signal,
      write: (note, through = db) => through.query(`INSERT INTO notes VALUES ($1, '${note}')`, [id]),
      hooks(name) {
        db.afterCommit(() => hooks.push(`${name} committed`))
        db.afterRollback(() => hooks.push(`${name} rolled back`))
        registered.push(name)
      },
    })
  let settled: PromiseSettledResult<unknown> | undefined
  const running = db.run(work, { settings: scenario.settings, ...(scenario.lone && { signal }) })
  void Promise.allSettled([running]).then(([result]) => (settled = result))
  const outcome = await until(() => settled, { message: 'the caller has an outcome' }).finally(started)

  await until(() => db.stats().inUse === 0, { message: 'the slot is back' })
  // Hooks follow the connection's return, and after an abort the caller does not wait for them.
  await setImmediate()
  const flights = [...proxy.flights]
  fault?.disarm()
  const next = await db.run(() =>
    db.one(`
      SELECT pg_backend_pid() AS pid, coalesce(current_setting('app.tenant', true), '') AS tenant,
        (SELECT count(*)::int FROM pg_locks WHERE pid = pg_backend_pid() AND relation = 'notes'::regclass) AS locks`),
  )

  // What a stalled link held back must do no harm if it does arrive.
  proxy.resume()
  const others = 'SELECT FROM pg_stat_activity WHERE application_name = $1 AND pid <> $2'
  await until(async () => (await server.admin(others, [id, next.pid])).length === 0, {
    message: 'the server has no abandoned connection',
  })
  const rows = await server.admin('SELECT note, tenant FROM notes WHERE trial = $1 ORDER BY note', [id])
  return { outcome, rows, registered, hooks, flights, hit, next }
}
