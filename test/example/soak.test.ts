import assert from 'node:assert/strict'
import { test } from 'node:test'
import { connectAdmin, readBooks } from '../../soak/admin.js'
import { judge } from '../../soak/checks.js'
import { Ledger } from '../../soak/ledger.js'
import { PROBE, takeSample } from '../../soak/sample.js'
import { freshDatabase } from '../support/database.js'
import { inspect } from './bank.js'
import { startExample } from './spawn.js'

const server = await freshDatabase()

function soundRun() {
  const account = (id, cents) => ({ id, cents, points: 100, claims: 1 })
  const order = { from: 1, to: 2, cents: 10 }
  const sample = () => ({
    ...{
      sessions: 3,
      sessionsEnded: 3,
      sessionsCollected: 3,
      connectionsLost: 1,
      connectionsGivenUp: 0,
      statementsCancelled: 1,
      stalls: 1,
      longestStallMillis: 3200,
      clientsLeft: 1,
      mostHeld: 4,
    },
    heapBytes: 15e6,
    pool: { max: 10, open: 2, inUse: 0, waiting: 0 },
  })
  return {
    planned: 2,
    cap: 4,
    opening: { accounts: [account(1, 50), account(2, 50)], busyBackends: 0 },
    closing: {
      accounts: [account(1, 40), account(2, 60)],
      busyBackends: 0,
    },
    stored: [{ key: 'a', ...order }],
    sent: new Map([
      ['a', { ...order, verdict: 'acknowledged' }],
      ['b', { ...order, verdict: 'refused' }],
    ]),
    traffic: {
      endings: { 'hung up': 1 },
      inDoubt: { made: 1, notMade: 1 },
      downloadsAbandoned: 1,
    },
    samples: [sample(), sample()],
    kills: 1,
    cancels: 2,
    errorsAfterCommit: 1,
    restarts: { fast: 1, immediate: 1 },
    cuts: { before: 1, after: 1 },
    exit: 0,
  }
}

const FLAWS: [check: string, spoil: (facts: any) => unknown][] = [
  ['money is conserved', (facts) => facts.closing.accounts[0].cents++],
  ['balances follow from the stored transfers', (facts) => facts.stored[0].cents++],
  ['failed atomics left no points', (facts) => (facts.closing.accounts[0].points += 100)],
  ['every acknowledged transfer is stored', (facts) => facts.stored.pop()],
  ['no refused transfer is stored', (facts) => (facts.stored[0].key = 'b')],
  ['nothing else is stored but those left in doubt', (facts) => (facts.stored[0].key = 'c')],
  ['the bank kept working', (facts) => (facts.sent.get('a')!.verdict = 'unknown')],
  ['the bank kept working', (facts) => (facts.traffic.endings['no answer'] = 1)],
  ['the cap was reached and never passed', (facts) => facts.samples[1].mostHeld++],
  ['the pool ends idle', (facts) => Object.assign(facts.samples[1].pool, { inUse: 1 })],
  ['the pool ends idle', (facts) => facts.samples[1].sessionsEnded--],
  ['the pool ends idle', (facts) => facts.closing.busyBackends++],
  ['no finished session is kept in memory', (facts) => facts.samples[1].sessionsCollected--],
  ['the heap is flat', (facts) => (facts.samples[1].heapBytes += 3e6)],
  ['SIGTERM ends it cleanly', (facts) => (facts.exit = 'SIGKILL')],
  ['busy backends were killed', (facts) => (facts.kills = 0)],
  ['statements were cancelled from outside', (facts) => (facts.errorsAfterCommit = 0)],
  ['statements were cancelled from outside', (facts) => (facts.samples[1].statementsCancelled = 0)],
  ['the event loop stalled', (facts) => (facts.samples[1].longestStallMillis = 50)],
  ['no answer was taken for silence', (facts) => facts.samples[1].connectionsGivenUp++],
  ['the server restarted and crashed', (facts) => (facts.restarts.immediate = 0)],
  ['links were cut at COMMIT', (facts) => (facts.traffic.inDoubt.made = 0)],
  ['clients hung up', (facts) => (facts.samples[1].clientsLeft = 0)],
]

function checksOf({ sent, stored, ...facts }) {
  const ledger = new Ledger()
  ledger.enter(sent, stored)
  return judge({ ...facts, ledger } as any)
}

const failures = (facts) => checksOf(facts).flatMap(({ name, passed }) => (passed ? [] : name))

test('the soak passes a sound run, and each of its checks fails on the flaw that it is for', () => {
  assert.deepEqual(failures(soundRun()), [])
  for (const [check, spoil] of FLAWS) {
    const facts = soundRun()
    spoil(facts)
    assert.ok(failures(facts).includes(check), String(spoil))
  }
  assert.deepEqual(
    new Set(FLAWS.map(([check]) => check)),
    new Set(checksOf(soundRun()).map(({ name }) => name)),
  )
})

test("the soak's instruments see a real leak and a request that is stuck", async (t) => {
  const preload = [PROBE, new URL('leak.ts', import.meta.url)]
  const bank = await startExample(t, { DATABASE_URL: server.url }, { preload })
  const before = await takeSample(bank)
  for (let n = 0; n < 3; n++) await bank.get('/accounts', { headers: { Connection: 'close' } })
  const leaked = await takeSample(bank)
  assert.ok(leaked.sessions - leaked.sessionsCollected >= 3)
  assert.ok(failures({ ...soundRun(), samples: [before, leaked] }).includes('the heap is flat'))

  const { hold, untilBlocked } = inspect(server)
  const lock = await hold(t, 'LOCK ambient_bank.promos')
  const stuck = bank.post('/transfers', { from: 1, to: 2, cents: 1, promo: 'WELCOME' })
  await untilBlocked()
  assert.equal((await takeSample(bank)).pool.inUse, 1)
  assert.equal((await readBooks(connectAdmin(server.url))).busyBackends, 1)
  await lock.query('COMMIT')
  assert.equal((await stuck).status, 201)
})
