import assert from 'node:assert/strict'
import domain from 'node:domain'
import { test } from 'node:test'
import Bluebird from 'bluebird'
import pg from 'pg'
import native from 'pg-ambient/compat'
import db from 'pg-ambient/compat/bluebird'
import { freshDatabase } from '../support/database.js'

const server = await freshDatabase()
await server.admin('CREATE TABLE notes (id int PRIMARY KEY)')

/** A request's domain on a test double, and the statements that it was sent. */
function request(options?) {
  const sent: string[] = []
  const connection = { query: (text, done) => done(void sent.push(text)) }
  const d = domain.create()
  db.install(d, () => ({ connection, release() {} }), options)
  return { sent, run: (fn) => d.run(fn) }
}

const CALLS = {
  'getConnection()': () => db.getConnection().tap(({ release }) => release()),
  'transaction(fn)()': () => db.transaction(() => {})(),
  'atomic(fn)()': () => db.atomic(() => {})(),
  'session.getConnection()': () => db.session.getConnection().tap(({ release }) => release()),
  'session.transaction(fn)': () => db.session.transaction(() => {}),
  'session.atomic(fn)': () => db.session.atomic(() => {}),
}

for (const [name, call] of Object.entries(CALLS)) {
  test(`${name} gives a Bluebird promise, in a transaction too`, async () => {
    const check = () => {
      const promise = call()
      assert.ok(promise instanceof Bluebird)
      return promise
    }
    await request().run(check)
    await request().run(db.transaction(check))
  })
}

test('outside a session, a filtered catch sees NoSessionAvailable', async () => {
  for (const call of [db.getConnection, db.transaction(() => {}), db.atomic(() => {})]) {
    assert.equal(await call().catch(db.NoSessionAvailable, () => 'caught'), 'caught')
  }
})

test('a filtered catch lets other errors through', async () => {
  const boom = new Error('boom')
  const failing = db.transaction(() => Promise.reject(boom))
  const { run, sent } = request()
  await assert.rejects(
    run(() => failing().catch(TypeError, () => 'swallowed')),
    boom,
  )
  assert.deepEqual(sent, ['BEGIN', 'ROLLBACK'])
})

test('a wrapper keeps this, the arguments and the name', async () => {
  const account = {
    base: 1,
    add: db.atomic(function add(n) {
      return { sum: this.base + n }
    }),
  }
  assert.equal(account.add.name, 'add')
  assert.equal(await request().run(() => account.add(2).get('sum')), 3)
})

test('the callbacks get the very sessions that db.session gives', async () => {
  const told: unknown[][] = []
  const tell = (...sessions) => told.push(sessions)
  const { run } = request({ onSubsessionStart: tell, onSubsessionFinish: tell })
  const parent = run(() => db.session)
  const child = await run(db.transaction(() => db.session))
  assert.deepEqual(
    told.map(([first, second]) => first === parent && second === child),
    [true, true],
  )
})

test('bad options are refused as by pg-ambient/compat', () => {
  assert.throws(() => request({ onSubsessionStart: 1 }), { name: 'TypeError', message: /onSubsessionStart/ })
  assert.throws(() => db.transaction(1), TypeError)
  assert.throws(() => db.atomic(function* () {}), { name: 'TypeError', message: /generator/ })
})

test('code on pg-ambient/compat joins the same transaction, with native promises', async () => {
  const { run, sent } = request()
  await run(
    db.transaction(() => {
      const inner = native.transaction(() => {})()
      assert.ok(inner instanceof Promise)
      return inner
    }),
  )
  assert.deepEqual(sent, ['BEGIN', 'COMMIT'])
})

test("on PostgreSQL, chains of Bluebird's methods stay in their own request's transaction", async (t) => {
  const pool = new pg.Pool(server.config)
  t.after(() => pool.end())
  const insert = (id) =>
    db
      .getConnection()
      .then(({ connection, release }) =>
        connection.query('INSERT INTO notes VALUES ($1)', [id]).return(id).finally(release),
      )
  const save = db.transaction((ids, keep) =>
    Bluebird.delay(1, ids)
      .map(insert)
      .tap(() => assert.ok(keep)),
  )
  const outcomes = await Bluebird.map([1, 2, 3, 4], (n) => {
    const d = domain.create()
    db.install(d, () => pool.connect().then((connection) => ({ connection, release: connection.release })))
    return d.run(() =>
      save([n, n + 10], n % 2 === 1)
        .reflect()
        .call('isFulfilled'),
    )
  })
  assert.deepEqual(outcomes, [true, false, true, false])
  assert.deepEqual(
    (await server.admin('TABLE notes ORDER BY id')).map(({ id }) => id),
    [1, 3, 11, 13],
  )
})
