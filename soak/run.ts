import { setTimeout as sleep } from 'node:timers/promises'
import { startPostgres } from '../dev/postgres.js'
import { startExample } from '../test/example/spawn.js'
import type { Owner } from '../test/support/cleanup.js'
import { connectAdmin, readBooks, takeTransfers } from './admin.js'
import type { Facts } from './checks.js'
import { Clients } from './clients.js'
import { Faults } from './faults.js'
import { Ledger } from './ledger.js'
import type { Sample } from './probe.js'
import { startRelay } from './relay.js'
import { askForStall, PROBE, takeSample } from './sample.js'

export const CLIENTS = 32
const LEAST_ROUNDS = 10
/** Statements of account and reports read the whole table of transfers, so it is emptied this often. */
const MOST_PER_ROUND = 10_000
const CAP = 4

/**
 * Sends the transfers in rounds. A third of the way into every other round, the server restarts or crashes.
 * In every fifth, the example stalls for seconds. Between rounds it is left alone and measured, and the
 * round's transfers are moved to the ledger.
 */
export async function soak(owner: Owner, planned: number, seed: number): Promise<Facts> {
  const postgres = await startPostgres({ config: { log_min_duration_statement: 250 } })
  owner.after(postgres.stop)
  const relay = await startRelay(postgres.port)
  const env = {
    DATABASE_URL: Object.assign(new URL(postgres.url), { port: relay.port }).href,
    MAX_CONCURRENCY: String(CAP),
    DEADLINE_MILLIS: '15000',
  }
  const bank = await startExample(owner, env, { preload: [PROBE] })
  const died = bank.exited.then((exit) => {
    throw new Error(`The example exited (${exit}):\n${bank.output().slice(-4000)}`)
  })
  died.catch(() => {})

  const admin = connectAdmin(postgres.url)
  const opening = await readBooks(admin)
  const clients = new Clients(bank.url, seed)
  const faults = new Faults({ postgres, admin, relay, stall: (millis) => askForStall(bank, millis) })
  const ledger = new Ledger()
  const rounds = Math.max(LEAST_ROUNDS, Math.ceil(planned / MOST_PER_ROUND))
  const samples: Sample[] = []
  let next = 0

  async function runRound(round: number): Promise<Sample> {
    const end = Math.round((planned * round) / rounds)
    if (round % 5 === 3) faults.stallLong()
    const restartAt = round % 2 === 0 ? next + Math.floor((end - next) / 3) : undefined

    async function customer(): Promise<void> {
      while (next < end) {
        const number = next++
        faults.beforeTransfer(number)
        if (number === restartAt) faults.restart(round % 4 === 0 ? 'fast' : 'immediate')
        const ending = await clients.transfer(number)
        // Without a pause, an outage would use up the round's transfers in quick refusals.
        if (typeof ending === 'number' && ending >= 500) await Promise.race([faults.outage, sleep(500)])
      }
    }

    await Promise.all(Array.from({ length: CLIENTS }, customer))
    await faults.settled()
    clients.disconnect()
    return takeSample(bank)
  }

  await clients.report()
  for (let round = 1; round <= rounds; round++) {
    const sample = await Promise.race([runRound(round), died])
    samples.push(sample)
    // A request whose client has left may still be running, and is then entered with the next round.
    if (sample.sessionsEnded === sample.sessions || round === rounds) {
      ledger.enter(clients.sent, await takeTransfers(admin))
      clients.sent.clear()
    }
    console.log(
      `${String(next).padStart(8)} sent, heap ${(sample.heapBytes / 2 ** 20).toFixed(2)} MiB, ` +
        `${sample.sessions - sample.sessionsCollected} sessions in memory`,
    )
  }

  const closing = await readBooks(admin)
  const exit = await bank.stop()
  const { kills, cancels, restarts } = faults
  return {
    planned,
    cap: CAP,
    opening,
    closing,
    traffic: clients.traffic,
    samples,
    ledger,
    kills,
    cancels,
    errorsAfterCommit: relay.errorsAfterCommit(),
    restarts,
    cuts: relay.cuts,
    exit,
  }
}
