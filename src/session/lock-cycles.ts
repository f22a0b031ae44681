import { askAside } from '../pool/ask-aside.js'
import type { OpenSource } from '../pool/source.js'
import { processIdOf } from '../wire/pg-private.js'
import { Statement } from '../wire/statement.js'
import type { Holder, Lease, LeaseOwner } from './lease.js'

/** Every column is text, so that the application's type parsers cannot change it. */
const BACKENDS = `SELECT pid::text, query, pg_catalog.array_to_string(
    CASE WHEN wait_event_type = 'Lock' THEN pg_catalog.pg_blocking_pids(pid) END, ' ') AS blockers
  FROM pg_catalog.pg_stat_activity WHERE datname = pg_catalog.current_database()`

interface Backend {
  readonly pid: string
  readonly query: string | null
  readonly blockers: string | null
}

/** Whether the lease's holder may be waiting for something that `waiter` has yet to send. */
export function isHeldUpBy(lease: Lease, waiter: Holder): boolean {
  for (let holder: Holder | undefined = waiter; holder; holder = holder.detachedFrom) {
    if (holder === lease.holder) return true
  }
  return lease.holder.awaitsAnything === true
}

/** Who waits for whose locks on the server, at one moment. */
class Locks {
  readonly #backends: Map<string, Backend>

  constructor(backends: Backend[]) {
    this.#backends = new Map(backends.map((backend) => [backend.pid, backend]))
  }

  /** A pooler or a custom connection hides the process id. Then the text of the statement has to tell. */
  pidsOf({ connection }: Lease): string[] {
    const pid = String(processIdOf(connection.client))
    if (this.#backends.has(pid)) return [pid]
    const matches = ({ query }: Backend): boolean =>
      Boolean(query && connection.latestTexts?.some((text) => text.startsWith(query)))
    return [...this.#backends.values()].filter(matches).map((backend) => backend.pid)
  }

  /** The processes that the lease's statement waits for, directly or through others. */
  blockersOf(lease: Lease): string[] {
    const direct = (pid: string): string[] => this.#backends.get(pid)?.blockers?.match(/\d+/g) ?? []
    const found = new Set(this.pidsOf(lease).flatMap(direct))
    for (const pid of found) for (const blocker of direct(pid)) found.add(blocker)
    return [...found]
  }
}

/**
 * Of the waiters whose clocks are paused by their session's running statements, gives those that the
 * statements themselves are waiting for. If the server cannot be asked, it gives them all, so that no wait
 * is endless.
 */
export async function findLockCycles<W extends { readonly holder: Holder }>(
  source: OpenSource,
  paused: Map<LeaseOwner, W[]>,
): Promise<Map<LeaseOwner, W[]>> {
  const question = Statement.control(BACKENDS)
  await askAside(source, question)
  const rows = (question.reply as { rows?: Backend[] } | undefined)?.rows
  if (question.answer !== 'result' || !rows) return paused
  const locks = new Locks(rows)

  let suspects = [...paused].map(([session, waiters]) => {
    const leases = session.heldLeases()
    const idle = leases.filter(({ running }) => running === 'nothing')
    const heldUpPids = ({ holder }: W): string[] =>
      idle.filter((lease) => isHeldUpBy(lease, holder)).flatMap((lease) => locks.pidsOf(lease))
    return {
      session,
      waiters: waiters.map((waiter) => ({ waiter, heldUp: heldUpPids(waiter) })),
      blockers: leases.filter(({ running }) => running === 'finite').map((lease) => locks.blockersOf(lease)),
    }
  })
  // A session with one statement that can end will move on, and so may those that wait for its locks.
  for (let before = Infinity; suspects.length < before;) {
    before = suspects.length
    const heldUp = new Set(suspects.flatMap(({ waiters }) => waiters.flatMap((each) => each.heldUp)))
    suspects = suspects.filter(({ blockers }) =>
      blockers.every((pids) => pids.some((pid) => heldUp.has(pid))),
    )
  }
  const blocking = new Set(suspects.flatMap(({ blockers }) => blockers.flat()))
  return new Map(
    suspects.map(({ session, waiters }) => [
      session,
      waiters.filter(({ heldUp }) => heldUp.some((pid) => blocking.has(pid))).map(({ waiter }) => waiter),
    ]),
  )
}
