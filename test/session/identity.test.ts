import assert from 'node:assert/strict'
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { once } from 'node:events'
import { text } from 'node:stream/consumers'
import { test } from 'node:test'
import { type Database, DeadlineExceeded, NestedTransaction, NoSessionAvailable } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection, transact } from '../support/numbers.js'
import { deferred } from '../support/wait.js'

const server = await freshDatabase()
const { insert, stored, closedGate } = await numbersTable(server)

const TENANT = `SELECT nullif(current_setting('app.tenant', true), '') AS tenant`
const as = (tenant: string) => ({ settings: { 'app.tenant': tenant } })
const tenantOf = async (db: Database) => (await db.one(TENANT)).tenant

async function first(rows: AsyncIterable<any>) {
  for await (const row of rows) return row
}

const ROUTES: Record<string, (db: Database) => Promise<unknown>> = {
  'a lone statement': tenantOf,
  'a transaction': (db) => db.runTransaction(() => tenantOf(db)),
  'an atomic': (db) => db.runTransaction(() => db.runAtomic(() => tenantOf(db))),
  'detached work': (db) => db.runTransaction(() => db.detach(() => tenantOf(db))),
  'a hook': (db) =>
    new Promise((resolve) => db.runTransaction(() => db.afterCommit(() => resolve(tenantOf(db))))),
  'db.pool': async (db) => (await db.pool.query(TENANT)).rows[0].tenant,
  "a borrower's own transaction": async (db) => {
    const client = await db.pool.connect()
    const results: any = await client.query(`BEGIN; ${TENANT}; COMMIT`).finally(() => client.release())
    return results[1].rows[0].tenant
  },
  'a cursor': async (db) => (await first(db.cursor(TENANT))).tenant,
  'a new session that is given the identity': (db) => db.run(() => tenantOf(db), db.session!.identity),
}

for (const [route, read] of Object.entries(ROUTES)) {
  test(`runAs reaches ${route}, and not the work beside it`, async (t) => {
    const db = server.open(t)
    const seen = await db.run(
      () => Promise.all([db.runAs(as('a'), () => read(db)), read(db), db.runAs(as('b'), () => read(db))]),
      as('outer'),
    )
    assert.deepEqual(seen, ['a', 'outer', 'b'])
  })
}

test('a client, a cursor, a stream and late work keep the identity that made them', async (t) => {
  const db = server.open(t, { send: 'batch' })
  await db.run(async () => {
    const go = deferred()
    const made = await db.runAs(as('a'), async () => ({
      borrowed: await db.getConnection(),
      cursor: db.cursor(TENANT),
      stream: db.copyTo(`COPY (${TENANT}) TO STDOUT`),
      late: go.promise.then(() => tenantOf(db)),
    }))
    await db.runAs(as('b'), async () => {
      go.resolve()
      const { rows } = await made.borrowed.connection.query(TENANT).finally(made.borrowed.release)
      const seen = [
        rows[0].tenant,
        (await first(made.cursor)).tenant,
        await text(made.stream),
        await made.late,
      ]
      assert.deepEqual(seen, ['a', 'a', 'a\n', 'a'])
    })
  })
})

test('settings are laid over those in force, whatever the case of their names', async (t) => {
  const db = server.open(t)
  const given = { settings: { 'App.Tenant': 'b' } }
  const [identity, row] = await db.run(
    () =>
      db.runAs(given, async () => {
        given.settings['App.Tenant'] = 'changed later'
        return [db.session!.identity, await db.one(`${TENANT}, current_setting('app.user') AS who`)] as const
      }),
    { settings: { 'app.tenant': 'a', 'app.user': '7' }, group: 'g' },
  )
  assert.deepEqual(identity, { settings: { 'app.user': '7', 'App.Tenant': 'b' }, group: 'g' })
  assert.ok(Object.isFrozen(identity) && Object.isFrozen(identity.settings))
  assert.deepEqual(row, { tenant: 'b', who: '7' })
})

test('runAs keeps the session, with its cap, its counts and its deadline', async (t) => {
  const db = server.open(t)
  await db.run(
    async () => {
      const { session } = db
      await Promise.all(['a', 'b', 'c'].map((name) => db.runAs(as(name), () => tenantOf(db))))
      assert.equal(await db.runAs(as('a'), () => db.session), session)
      assert.deepEqual([session!.stats.statements, session!.stats.peakConnections], [3, 1])
    },
    { maxConcurrency: 1 },
  )
  const gate = await closedGate(t)
  const waiting = db.run(() => db.runAs(as('a'), () => db.query(gate.pass)), { timeoutMillis: 50 })
  await assert.rejects(waiting, DeadlineExceeded)
})

test('inside a transaction runAs may not change a setting, and its refusal spoils nothing', async (t) => {
  const db = server.open(t)
  await db.run(
    () =>
      db.runTransaction(async () => {
        const error = await rejection(db.runAs(as('b'), () => insert(db, 1)))
        assert.ok(error instanceof NestedTransaction)
        assert.match(error.message, /app\.tenant.*before transactional.*db\.detach/)
        await db.runAs(as('a'), () => insert(db, 2))
        await db.runAs({}, () => insert(db, 3))
        assert.equal(await db.detach(() => db.runAs(as('b'), () => tenantOf(db))), 'b')
      }),
    as('a'),
  )
  assert.deepEqual(await stored(), [2, 3])
})

test('a group that is named inside a transaction goes to its hooks and its detached work', async (t) => {
  const db = server.open(t)
  const seen: unknown[] = []
  const note = () => void seen.push(db.session!.identity.group)
  await transact(db, async () => {
    await db.runAs({ group: 'g' }, async () => {
      await db.runAtomic(note)
      db.detach(note)
      db.afterCommit(note)
    })
    note()
  })
  assert.deepEqual(seen, ['g', 'g', undefined, 'g'])
})

test('a statement prepared under one identity does not serve another with other built-in settings', async (t) => {
  const db = server.open(t, { max: 1, send: 'prepare' })
  const noon = async () =>
    (await db.one(`SELECT extract(epoch FROM timestamptz '1970-01-01 12:00')::int + $1 AS at`, [0])).at
  const inZone = (TimeZone: string) => db.runAs({ settings: { TimeZone } }, noon)
  assert.deepEqual(await db.run(async () => [await inZone('UTC'), await inZone('Etc/GMT-1')]), [43200, 39600])
})

test('diagnostics events carry the group', async (t) => {
  const db = server.open(t)
  const groups: Record<string, unknown> = {}
  for (const kind of ['session', 'wait', 'connection', 'statement', 'transaction', 'atomic']) {
    const note = (event: any) => void (groups[kind] = event.group)
    subscribe(`pg-ambient:${kind}:start`, note)
    t.after(() => unsubscribe(`pg-ambient:${kind}:start`, note))
  }
  const work = () => db.runTransaction(() => db.runAtomic(() => insert(db, 1)))
  await db.run(() => db.runAs({ group: 'inner' }, work), { group: 'outer' })
  const inner = 'inner'
  assert.deepEqual(groups, {
    session: 'outer',
    ...{ wait: inner, connection: inner, statement: inner, transaction: inner, atomic: inner },
  })
})

test('runAs names what is wrong with its arguments, and needs a session like any other call', async (t) => {
  const db = server.open(t)
  const bad: [any, RegExp][] = [
    [undefined, /must be an identity/],
    [Promise.resolve({}), /promise/],
    [new Error('returned, not thrown'), /plain object/],
    [{ tenant: 'a' }, /unknown option "tenant"/],
    [{ timeoutMillis: 1 }, /unknown option "timeoutMillis"/],
    [{ group: 7 }, /"group" must be a string/],
    [{ settings: { 'app.tenant': undefined } }, /"app.tenant" must be a string/],
  ]
  for (const [identity, message] of bad) {
    await assert.rejects(
      db.run(() => db.runAs(identity, assert.fail)),
      { name: 'TypeError', message },
    )
  }
  await assert.rejects(db.runAs(as('a'), assert.fail), NoSessionAvailable)
  const lax = server.open(t, {}, { requireSession: false })
  assert.equal(await lax.runAs(as('a'), () => tenantOf(lax)), 'a')
})

test('a generator function is refused where its body would leave the scope, and db.run warns', async (t) => {
  const db = server.open(t)
  async function* steps() {
    yield await insert(db, 1)
  }
  const refusal = { name: 'TypeError', message: /generator/ }
  for (const fn of [steps, steps.bind(null), function* () {}]) {
    assert.throws(() => db.transaction(fn), refusal)
    assert.throws(() => db.atomic(fn), refusal)
    await db.run(async () => {
      await assert.rejects(db.runTransaction(fn), refusal)
      await assert.rejects(db.runAtomic(fn), refusal)
      await assert.rejects(db.runAs({}, fn), refusal)
    })
  }
  const warned = once(process, 'warning')
  await db.run(steps)
  assert.equal((await warned)[0].code, 'GENERATOR_FUNCTION')
  await db.run(async () => {
    await first(db.session!.bind(steps)())
    assert.deepEqual([...(await db.runTransaction(() => new Set([1]).values()))], [1])
  })
  assert.deepEqual(await stored(), [1])
})
