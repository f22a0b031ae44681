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
const { backends, balances, books, hold, untilBlocked } = inspect(server)

const order = { from: 1, to: 2, cents: 100 }
const send = (body, key?: string) => bank.post('/transfers', body, key ? { 'Idempotency-Key': key } : {})
const peakOf = ({ headers }) => Number(/db-connections;desc=(\d+)/.exec(headers.get('server-timing'))![1])

/** How the first two accounts' balances changed during `action`. */
async function changes(action) {
  const before = await balances()
  await action()
  return (await balances()).slice(0, 2).map((cents, index) => cents - before[index])
}

test('a transfer moves its money, and is stored with the setting of its request', async () => {
  const memo = `it's "$1" \\ ); 💶`
  const { status, body } = await send({ ...order, memo })
  assert.equal(status, 201)
  assert.deepEqual((await bank.get('/accounts')).body.slice(0, 2), [
    { id: 1, name: 'checking', cents: 99_900, points: 0 },
    { id: 2, name: 'savings', cents: 100_100, points: 0 },
  ])
  assert.deepEqual(await server.admin('SELECT id::int, key, memo, client FROM ambient_bank.transfers'), [
    { id: body.id, key: body.key, memo, client: '127.0.0.1' },
  ])
})

test('a promo that fails is undone without undoing its transfer', async () => {
  const moved = await changes(async () => {
    assert.equal((await send({ ...order, promo: 'NOPE' })).body.bonus, 'unknown code')
    assert.equal((await send({ ...order, promo: 'WELCOME' })).body.bonus, 'granted')
    assert.equal((await send({ ...order, promo: 'WELCOME' })).body.bonus, 'already claimed')
  })
  assert.deepEqual(moved, [-300, 300])
  assert.equal((await books()).accounts[0].points, 100)
})

const BAD_INPUT: [string, unknown, number, RegExp, Record<string, string>?][] = [
  ['malformed JSON', '{"from":1,', 400, /not valid JSON/],
  ['an empty body', '', 400, /"from"|JSON object/],
  ['null', 'null', 400, /JSON/],
  ['an array', [order], 400, /JSON object/],
  ['a form', 'from=1', 400, /application\/json/, { 'Content-Type': 'application/x-www-form-urlencoded' }],
  ['an unknown charset', order, 415, /charset/, { 'Content-Type': 'application/json; charset=koi8-r' }],
  ['a body that is not the gzip it claims', order, 400, /header/, { 'Content-Encoding': 'gzip' }],
  ['an oversized body', { ...order, memo: 'x'.repeat(20_000) }, 413, /too large/],
  ['an unknown field', { ...order, amount: 5 }, 400, /"amount"/],
  ['a missing amount', { from: 1, to: 2 }, 400, /"cents"/],
  ['a zero amount', { ...order, cents: 0 }, 400, /"cents"/],
  ['a negative amount', { ...order, cents: -5 }, 400, /"cents"/],
  ['a fractional amount', { ...order, cents: 1.5 }, 400, /"cents"/],
  ['an amount as text', { ...order, cents: '5' }, 400, /"cents"/],
  ['a huge amount', { ...order, cents: 2 ** 63 }, 400, /"cents"/],
  ['an infinite amount', '{"from":1,"to":2,"cents":1e999}', 400, /"cents"/],
  ['a huge account number', { ...order, to: 2 ** 31 }, 400, /"to"/],
  ['an unknown payer', { ...order, from: 999 }, 404, /no account 999/],
  ['an unknown payee', { ...order, to: 2 ** 31 - 1 }, 404, /no account 2147483647/],
  ['one account twice', { ...order, to: 1 }, 400, /different/],
  ['an overdraft', { ...order, cents: 1e12, promo: 'WELCOME' }, 422, /insufficient funds/],
  ['NUL in the memo', { ...order, memo: 'a\0b' }, 400, /"memo".*NUL/],
  ['NUL in the promo', { ...order, promo: '\0' }, 400, /"promo".*NUL/],
  ['half a character', { ...order, memo: '\ud83d' }, 400, /surrogate/],
  ['a memo that is not text', { ...order, memo: {} }, 400, /"memo"/],
  ['a long memo', { ...order, memo: 'x'.repeat(201) }, 400, /"memo"/],
  ['a long key', order, 400, /Idempotency-Key/, { 'Idempotency-Key': 'k'.repeat(101) }],
  ['an empty key', order, 400, /Idempotency-Key/, { 'Idempotency-Key': '' }],
]

for (const [name, body, status, reason, headers] of BAD_INPUT) {
  test(`${name} gets a ${status} with the reason, and moves no money`, async () => {
    const before = await books()
    const answer = await bank.post('/transfers', body, headers)
    assert.equal(answer.status, status)
    assert.match(answer.body.error, reason)
    assert.deepEqual(await books(), before)
  })
}

test('ten sendings of one key at once move the money once', async () => {
  const moved = await changes(async () => {
    const answers = await Promise.all(Array.from({ length: 10 }, () => send(order, 'ten times')))
    assert.deepEqual(answers.map(({ status }) => status).sort(), [...Array(9).fill(200), 201])
    assert.equal(new Set(answers.map(({ body }) => body.id)).size, 1)
  })
  assert.deepEqual(moved, [-100, 100])
})

test('a key cannot be used for a different transfer', async () => {
  await send(order, 'taken')
  const before = await books()
  for (const change of [{ cents: 1 }, { to: 3 }, { memo: 'other' }, { promo: 'WELCOME' }]) {
    assert.equal((await send({ ...order, ...change }, 'taken')).status, 409)
  }
  assert.deepEqual(await books(), before)
})

test('a transfer that emptied its account is not called an overdraft when sent again', async () => {
  const all = { from: 6, to: 5, cents: (await balances())[5] }
  assert.equal((await send(all, 'all')).status, 201)
  assert.equal((await send(all, 'all')).status, 200)
})

for (const [when, resent] of [
  ['before', 201],
  ['after', 200],
] as const) {
  test(`a link cut ${when} COMMIT acts reads as unknown, and resending pays once`, async () => {
    const moved = await changes(async () => {
      proxy.fault({ action: 'cut', when, sql: /^COMMIT/ })
      const { status, body } = await send(order)
      assert.deepEqual([status, body.outcome], [502, 'unknown'])
      assert.match(body.error, /may or may not.*same Idempotency-Key/)
      assert.equal((await send(order, body.key)).status, resent)
    })
    assert.deepEqual(moved, [-100, 100])
  })
}

test('a transfer that loses a deadlock is tried again', async (t) => {
  const moved = await changes(async () => {
    // The other party never looks for the deadlock, so the transfer is the one to find it.
    const other = await hold(
      t,
      `SET LOCAL deadlock_timeout = '1h'; SELECT FROM ambient_bank.accounts WHERE id = 2 FOR UPDATE`,
    )
    const gate = await hold(t, 'SELECT FROM ambient_bank.accounts WHERE id = 1 FOR UPDATE')
    const answer = send(order)
    await untilBlocked()
    const blocked = other.query('LOCK ambient_bank.accounts IN EXCLUSIVE MODE')
    await until(
      async () =>
        (
          await server.admin(
            `SELECT FROM pg_locks WHERE NOT granted AND relation = 'ambient_bank.accounts'::regclass
         AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`,
          )
        ).length > 0,
    )
    await gate.query('ROLLBACK')
    await blocked
    await other.query('ROLLBACK')
    assert.equal((await answer).status, 201)
  })
  assert.deepEqual(moved, [-100, 100])
})

test('400 transfers at once, some failing, leave the total unchanged and no request over its cap', async () => {
  const before = await balances()
  const orders = Array.from({ length: 400 }, (_, n) => ({
    from: 1 + (n % 6),
    to: n % 17 === 0 ? 999 : 1 + ((n + 1 + (n % 5)) % 6),
    cents: n % 11 === 0 ? 1e9 : 1 + ((n * 7919) % 40_000),
    promo: [undefined, 'WELCOME', 'NOPE', undefined, undefined, undefined, undefined][n % 7],
  }))
  const [reports, answers] = await Promise.all([
    Promise.all([1, 2, 3].map(() => bank.get('/report?days=20'))),
    Promise.all(orders.map((each, n) => send(each, `crowd ${n}`))),
  ])

  assert.deepEqual([...new Set(answers.map(({ status }) => status))].sort(), [201, 404, 422])
  const made = answers.filter(({ status }) => status === 201).map(({ body }) => body)
  const expected = [...before]
  for (const { from, to, cents } of made) {
    expected[from - 1] -= cents
    expected[to - 1] += cents
  }
  const now = await balances()
  assert.deepEqual(now, expected)
  assert.equal(
    now.reduce((sum, cents) => sum + cents),
    600_000,
  )
  const stored = (await books()).transfers.map(({ key }) => key).filter((key) => key.startsWith('crowd'))
  assert.deepEqual(stored.sort(), made.map(({ key }) => key).sort())

  assert.ok(answers.every((answer) => peakOf(answer) === 1))
  assert.ok(reports.every((report) => report.status === 200 && peakOf(report) <= 4))
  assert.deepEqual(await backends(`state <> 'idle'`), [])
})
