import assert from 'node:assert/strict'
import http from 'node:http'
import { test } from 'node:test'
import pg from 'pg'
import type { Framework } from '../middleware/adapter.js'
import { numberFromEnvironment, type Random, randomFrom } from '../middleware/random.js'
import { cleanup } from '../support/cleanup.js'
import type { TestDatabase } from '../support/database.js'
import { randomChain, type Stage } from './chains.js'
import { handle, handleError, OPERATIONS } from './handler.js'
import { FAULTS, openLedger, TENANTS, type Visit } from './ledger.js'

/** For each framework. */
const REQUESTS = numberFromEnvironment('TENANT_REQUESTS', 320)
const SEED = numberFromEnvironment('TENANT_SEED', 1)
/** Each chain of middleware serves this many. A short run needs short turns, or it would see few chains. */
const REQUESTS_PER_CHAIN = Math.min(500, Math.ceil(REQUESTS / 10))
const CLIENTS = 12

const FORM = '--b\r\nContent-Disposition: form-data; name="note"\r\n\r\nx\r\n--b--\r\n'
const BODIES = [
  ...Array(4).fill({}),
  ...Array(3).fill({ type: 'application/json', body: '{"note":"x"}' }),
  { type: 'multipart/form-data; boundary=b', body: FORM },
]

function randomVisit(id: number, random: Random): Visit {
  const operations = Array.from({ length: 1 + random.below(2) }, () => random.pick(Object.keys(OPERATIONS)))
  // A fault that breaks a connection costs as much as dozens of requests, so a long run has fewer of them.
  const fault = random.oneIn(REQUESTS > 10_000 ? 20 : 6) ? random.pick(FAULTS) : undefined
  return {
    id,
    tenant: String(1 + random.below(TENANTS)),
    operations,
    fault,
    faultAt: random.below(operations.length),
    logsIn: random.oneIn(4),
    cancelOnDisconnect: random.oneIn(2),
    controller: fault === 'abort' ? new AbortController() : undefined,
    inserts: 0,
  }
}

/** Sends `count` requests through one random chain, and adds whatever was wrong to the ledger. */
async function runChain(
  server: TestDatabase,
  stage: Stage,
  framework: Framework,
  random: Random,
  count: number,
) {
  const { db, ledger, visits } = stage
  const { chain, description } = randomChain(stage, framework, random)
  const isTransactional = chain.transaction !== undefined
  const handlers: Promise<unknown>[] = []
  const awaited = <T>(work: Promise<T>) => (handlers.push(work.catch(() => {})), work)
  let stopServer!: () => unknown
  const app = await framework.serve(
    { after: (stop) => (stopServer = stop) },
    {
      ...chain,
      db,
      handler: (x) => awaited(handle(stage, x, isTransactional)),
      onError: (error, x) => awaited(handleError(stage, error, x)),
    },
  )

  const planned = Array.from({ length: count }, () => ({
    visit: randomVisit(++ledger.counts.requests, random),
    ...random.pick(BODIES),
  }))
  const statuses = new Map<Visit, number>()
  const agent = new http.Agent({ keepAlive: true })
  async function client(queue = planned) {
    for (let next; (next = queue.shift());) {
      const { visit, type, body } = next
      visits.set(visit.id, visit)
      if (visit.fault) ledger.counts.upset++
      const headers = { 'x-visit': visit.id, ...(type && { 'content-type': type }) }
      const call = app.start({ agent, headers, body, path: `/${visit.id}?username=u&password=p` })
      visit.leave = call.leave
      const { status, complete } = await call.reply
      statuses.set(visit, complete ? status : 0)
      if (!visit.fault && statuses.get(visit) !== 201) ledger.wrong.push(`request ${visit.id} got ${status}`)
    }
  }
  // The library meets an app at its first request. Only here do contexts of an earlier app exist before that.
  const [first] = planned
  Object.assign(first.visit, { logsIn: false, fault: undefined })
  await client([planned.shift()])
  await Promise.all(Array.from({ length: CLIENTS }, () => client()))
  await Promise.all(handlers)
  agent.destroy()
  await stopServer()

  const rows = await server.admin('DELETE FROM entries RETURNING *')
  for (const { request, claimed, tenant } of rows) {
    if (claimed !== tenant)
      ledger.wrong.push(`request ${request} of tenant ${claimed} stored a row for ${tenant}`)
  }
  for (const [visit, status] of statuses) {
    const stored = rows.filter(({ request }) => request === visit.id).length
    const isUndone = isTransactional && (visit.fault === 'throw' || visit.fault === 'refuse')
    const expected = status === 201 ? visit.inserts : isUndone ? 0 : stored
    if (stored !== expected) ledger.wrong.push(`request ${visit.id} got ${status}, and stored ${stored} rows`)
  }
  ledger.counts.chains++
  return description
}

/** Many tenants send concurrent requests through random chains of middleware. Every statement is judged. */
export function tenantSuite(framework: Framework, server: TestDatabase) {
  test(`no statement runs as another tenant or request on ${framework.name}`, async (t) => {
    const ledger = await openLedger(t, server)
    const db = server.open(t, { max: 6 })
    // Its connections are replaced now and then, each in the context of the request that needed a new one.
    const ownPool = new pg.Pool({ ...server.config, max: 2, maxUses: 2000 }).on('error', () => {})
    cleanup(t, () => ownPool.end())

    for (let number = 1; ledger.counts.requests < REQUESTS; number++) {
      const count = Math.min(REQUESTS_PER_CHAIN, REQUESTS - ledger.counts.requests)
      const stage = { db, ledger, ownPool, visits: new Map() }
      const chain = await runChain(server, stage, framework, randomFrom(SEED, framework.name, number), count)
      const { wrong } = ledger
      const summary = `TENANT_SEED=${SEED}, chain ${number} (${chain}): ${wrong.length} wrong`
      assert.equal(wrong.length, 0, [summary, ...wrong.slice(0, 5)].join('\n'))
    }
    const { requests, chains, statements, upset } = ledger.counts
    assert.ok(statements >= requests - upset)
    t.diagnostic(
      `${requests} requests (${upset} upset), ${chains} chains, ${statements} statements, none wrong`,
    )
  })
}
