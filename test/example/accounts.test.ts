import assert from 'node:assert/strict'
import { after, test } from 'node:test'
import { freshDatabase } from '../support/database.js'
import { startProxy } from '../support/proxy.js'
import { until } from '../support/wait.js'
import { inspect } from './bank.js'
import { startExample } from './spawn.js'

const server = await freshDatabase()
const proxy = await startProxy({ after }, server.config)
const bank = await startExample({ after }, { DATABASE_URL: proxy.url })
const { backends, books, hold, untilBlocked } = inspect(server)

const untilIdle = () => until(async () => (await backends(`state <> 'idle'`)).length === 0)

test('an account is opened once', async () => {
  const opened = await bank.post('/accounts', { name: 'holiday' })
  assert.equal(opened.status, 201)
  assert.deepEqual((await bank.get('/accounts')).body.at(-1), opened.body)
  assert.equal((await bank.post('/accounts', { name: 'holiday' })).status, 409)
  assert.equal((await bank.post('/accounts', { name: 'a\0' })).status, 400)
})

test('an account whose COMMIT was lost is not reported as opened', async () => {
  proxy.fault({ action: 'cut', sql: /^COMMIT/ })
  const { status, body } = await bank.post('/accounts', { name: 'lost' })
  assert.deepEqual([status, body.outcome], [502, 'unknown'])
  assert.ok((await books()).accounts.every(({ name }) => name !== 'lost'))
})

test('bad paths and query strings get a 4xx with the reason', async () => {
  for (const [path, status, reason] of [
    ['/accounts/999/statement.csv', 404, /no account 999/],
    ['/accounts/1.5/statement.csv', 400, /"id"/],
    ['/accounts/99999999999999999999/statement.csv', 400, /"id"/],
    ['/accounts/%00/statement.csv', 400, /"id"/],
    ['/accounts/%E0/statement.csv', 400, /decode/],
    ['/report?days=0', 400, /"days"/],
    ['/report?days=121', 400, /"days"/],
    ['/report?days=1&days=2', 400, /"days"/],
    ['/transfers', 404, /no GET \/transfers/],
  ] as const) {
    const answer = await bank.get(path)
    assert.equal(answer.status, status, path)
    assert.match(answer.body.error, reason)
  }
})

test('a statement lists transfers newest first, with the balance after each', async () => {
  await bank.post('/transfers', { from: 1, to: 2, cents: 500, memo: 'one, "two"\nthree' })
  await bank.post('/transfers', { from: 3, to: 1, cents: 70 })
  const { headers, body } = await bank.get('/accounts/1/statement.csv')
  assert.match(headers.get('content-type')!, /^text\/csv/)
  assert.equal(
    body.replace(/^\d+,"[\dTZ:.-]+",/gm, ''),
    '"transfer","time","counterparty","memo","cents","balance"\r\n' +
      '"payroll","",70,99570\r\n' +
      '"savings","one, ""two""\nthree",-500,99500\r\n',
  )
})

test("no user's text in a statement can start a formula, whatever the spreadsheet splits on", async () => {
  const { id } = (await bank.post('/accounts', { name: '=1+1' })).body
  const memos = [
    '=2+2',
    '+2',
    '-2',
    '@A1',
    ' =2',
    '\t=2',
    '\r=2',
    '＝2',
    '"=2',
    'a;=2',
    'a;"=2',
    'a\n=2',
    'a\t@A1',
  ]
  for (const memo of memos) await bank.post('/transfers', { from: 4, to: id, cents: 1, memo })
  const { body } = await bank.get('/accounts/4/statement.csv')

  const formula = /^[\s"]*[=+\-@＝]/
  const texts = [...body.matchAll(/"((?:[^"]|"")*)"/g)].map(([, text]) => text.replaceAll('""', '"'))
  assert.deepEqual(
    texts.filter((text) => formula.test(text)),
    [],
  )
  assert.deepEqual(
    body.split(/[;\t\r\n]/).filter((cell) => formula.test(cell)),
    [],
  )
  const readable = texts.map((text) => text.replaceAll("'", ''))
  assert.deepEqual(
    ['=1+1', ...memos].filter((text) => !readable.includes(text)),
    [],
  )
})

test('a long statement arrives whole, or visibly broken if its link is cut', async () => {
  await server.admin(`INSERT INTO ambient_bank.transfers (key, from_id, to_id, cents, memo, made_at)
    SELECT n, 5, 6, 1, '', now() - interval '1 year' FROM generate_series(1, 3500) n`)
  const { body } = await bank.get('/accounts/5/statement.csv')
  assert.equal(body.trimEnd().split('\r\n').length, 3501)

  proxy.fault({ action: 'cut', sql: 'FETCH', flight: 3 })
  await assert.rejects(bank.get('/accounts/5/statement.csv'), TypeError)
  await untilIdle()
})

test('a report holds four connections, and leaves the rest to other requests', async (t) => {
  const lock = await hold(t, 'LOCK ambient_bank.transfers')
  const report = bank.get('/report?days=12')
  await untilBlocked(4)
  assert.equal((await bank.get('/accounts')).status, 200)
  assert.equal((await backends(`wait_event_type = 'Lock'`)).length, 4)
  await lock.query('COMMIT')

  const { headers, body } = await report
  assert.match(headers.get('server-timing')!, /db-statements;desc=12, db-connections;desc=4/)
  const [{ cents }] = await server.admin(
    `SELECT coalesce(sum(cents), 0)::int AS cents FROM ambient_bank.transfers WHERE made_at > current_date - 5`,
  )
  assert.equal(new Set(body.days.map(({ day }) => day)).size, 12)
  assert.equal(
    body.days.reduce((sum, day) => sum + day.cents, 0),
    cents,
  )
})

for (const [path, connections] of [
  ['/report', 4],
  ['/accounts/1/statement.csv', 1],
] as const) {
  test(`${path} stops on the server when its client leaves`, async (t) => {
    await hold(t, 'LOCK ambient_bank.transfers')
    const client = new AbortController()
    const answer = bank.get(path, { signal: client.signal })
    await untilBlocked(connections)
    client.abort()
    await assert.rejects(answer, { name: 'AbortError' })
    await untilIdle()
  })
}
