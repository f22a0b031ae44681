import { randomUUID } from 'node:crypto'
import { setImmediate } from 'node:timers/promises'
import type { Owner } from '../support/cleanup.js'
import type { SendMode, TestDatabase } from '../support/database.js'
import { type FaultOptions, startProxy } from '../support/proxy.js'
import { deferred, until } from '../support/wait.js'
import { bypassCancels } from './cancel-bypass.js'
import type { Scenario } from './scenarios.js'

export type Rig = Awaited<ReturnType<typeof startRig>>
export type Trial = Awaited<ReturnType<typeof trial>>

export interface Mishap {
  fault?: FaultOptions
  /** The note, or `COMMIT`, at which the server works until it is cancelled. */
  hangsAt?: string | undefined
  /** Called once the fault has had its effect. */
  onFault?(caller: AbortController): void
}

/** A Database with a pool of one, behind a proxy of its own. It runs one trial at a time. */
export async function startRig(t: Owner, server: TestDatabase, send: SendMode) {
  const name = randomUUID()
  const target = server.pooledConfig
  const proxy = await startProxy(t, target)
  const config = send === 'native' ? await bypassCancels(t, proxy.config, target) : proxy.config
  const db = server.open(t, { ...config, send, max: 1, application_name: name }, { onError: () => {} })
  return { server, proxy, db, name }
}

/** Gives `use` a rig, and closes it afterwards. */
export async function withRig<T>(server: TestDatabase, send: SendMode, use: (rig: Rig) => Promise<T>) {
  const cleanups: (() => unknown)[] = []
  try {
    return await use(await startRig({ after: (step) => cleanups.push(step) }, server, send))
  } finally {
    await Promise.all(cleanups.map((step) => step()))
  }
}

/** Waits for the outcome of `running`. Fails, and does not hang, if there is none. */
export async function outcomeOf<T>(running: Promise<T>): Promise<PromiseSettledResult<T>> {
  const late = deferred<never>()
  const timer = setTimeout(late.reject, 30_000, new Error('The caller has no outcome after 30 s'))
  const [outcome] = await Promise.race([Promise.allSettled([running]), late.promise]).finally(() =>
    clearTimeout(timer),
  )
  return outcome
}

/** Runs a scenario, and reports what came of it once the server has nothing of it left to do. */
export async function trial(rig: Rig, scenario: Scenario, mishap: Mishap = {}) {
  const { server, proxy, db } = rig
  const id = `${randomUUID()}/${mishap.hangsAt ?? ''}`
  const controller = new AbortController()
  const { signal } = controller
  const registered: string[] = []
  const hooks: string[] = []

  proxy.reset()
  const fault = mishap.fault && proxy.fault(mishap.fault)
  void fault?.fired.then(() => mishap.onFault?.(controller))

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
  const outcome = await outcomeOf(
    db.run(work, { settings: scenario.settings, ...(scenario.lone && { signal }) }),
  )

  await until(() => db.stats().inUse === 0, { message: 'the slot is back' })
  // Hooks follow the connection's return, and after an abort the caller does not wait for them.
  await setImmediate()
  const flights = [...proxy.flights]
  fault?.disarm()
  const hit = fault?.hit ? await fault.fired : undefined
  const next = await nextRequest(rig, mishap.fault?.action === 'fatal error')
  const rows = await server.admin('SELECT note, tenant FROM notes WHERE trial = $1 ORDER BY note', [id])
  return { outcome, rows, registered, hooks, flights, hit, completed: fault?.completed ?? [], next }
}

/**
 * What the next request finds on its connection. Fulfils once the server has dropped all that was abandoned.
 * `afterKill`: a connection that is killed while idle may be handed out before the news arrives.
 */
export async function nextRequest({ server, proxy, db, name }: Rig, afterKill = false) {
  const look = () =>
    db.run(() =>
      db.one(`
        SELECT pg_backend_pid() AS pid, coalesce(current_setting('app.tenant', true), '') AS tenant,
          EXISTS (SELECT FROM pg_cursors WHERE name <> '') AS "hasCursor",
          (SELECT count(*)::int FROM pg_locks WHERE pid = pg_backend_pid() AND relation = 'notes'::regclass) AS locks`),
    )
  const { pid, tenant, hasCursor, locks } = await (afterKill ? look().catch(look) : look())

  // What a stalled link held back must do no harm if it does arrive.
  proxy.resume()
  // A pooler keeps its own connections to the server, which need only be at rest.
  const pooled = server.pooledConfig !== server.config
  const others = `SELECT FROM pg_stat_activity WHERE application_name = $1 AND pid <> $2 AND (state <> 'idle' OR NOT $3)`
  await until(async () => (await server.admin(others, [name, pid, pooled])).length === 0, {
    message: 'the server has no abandoned connection',
  })
  return { tenant, hasCursor, locks }
}
