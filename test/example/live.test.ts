import assert from 'node:assert/strict'
import { test } from 'node:test'
import { cleanup } from '../support/cleanup.js'
import { freshDatabase } from '../support/database.js'
import { startProxy } from '../support/proxy.js'
import { until } from '../support/wait.js'
import { inspect } from './bank.js'
import { startExample } from './spawn.js'

const server = await freshDatabase()
const { balances, backends } = inspect(server)

/** Collects the server-sent events of a route. */
async function listen(t, url) {
  const left = new AbortController()
  cleanup(t, () => left.abort())
  const response = await fetch(url, { signal: left.signal })
  assert.equal(response.headers.get('content-type'), 'text/event-stream')
  const events: any[] = []
  const read = async () => {
    let rest = ''
    for await (const text of response.body!.pipeThrough(new TextDecoderStream())) {
      const parts = (rest + text).split('\n\n')
      rest = parts.pop()!
      events.push(...parts.map((part) => JSON.parse(part.replace(/^data: /, ''))))
    }
    return 'ended'
  }
  return { events, leave: () => left.abort(), outcome: read().catch(() => 'cut') }
}

test('balances follow another process’s transfer, outlast the deadline, and end with the bank', async (t) => {
  const proxy = await startProxy(t, server.config)
  const [shown, other] = await Promise.all([
    startExample(t, { DATABASE_URL: proxy.url, DEADLINE_MILLIS: '1' }),
    startExample(t, { DATABASE_URL: server.url }),
  ])
  const [leaving, staying] = await Promise.all([1, 2].map(() => listen(t, `${shown.url}/accounts/live`)))
  await until(() => staying.events.length === 1)
  leaving.leave()
  proxy.cutAll()
  assert.equal((await other.post('/transfers', { from: 1, to: 2, cents: 700 })).status, 201)
  await until(() => staying.events.length === 2)
  assert.deepEqual(staying.events[1], (await other.get('/accounts')).body)
  assert.deepEqual((await balances()).slice(0, 2), [99_300, 100_700])

  assert.equal(await shown.stop(), 0)
  assert.equal(await staying.outcome, 'ended')
  assert.doesNotMatch(shown.output(), /live failed/)
})

test('a report gets its whole cap beside the noisy tenant as one group, and less without the group', async (t) => {
  const bank = await startExample(t, { DATABASE_URL: server.url })
  const peaks: number[] = []
  for (const [mode, days] of [
    ['grouped', 24],
    ['ungrouped', 4],
  ] as const) {
    assert.deepEqual((await bank.post('/noise', { mode })).body, { mode })
    await until(async () => (await backends(`wait_event = 'PgSleep'`)).length > 4)
    peaks.push((await bank.get(`/report?days=${days}`)).body.stats.peakConnections)
  }
  assert.equal(peaks[0], 4)
  assert.ok(peaks[1] < 4)
  assert.match((await bank.post('/noise', { mode: 'loud' })).body.error, /"mode" must be one of/)
  assert.equal(await bank.stop(), 0)
})
