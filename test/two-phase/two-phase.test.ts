import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { after, afterEach, test } from 'node:test'
import pg from 'pg'
import {
  CommitOutcomeUnknown,
  createDatabase,
  type Database,
  DeadlineExceeded,
  NestedTransaction,
  TransactionAborted,
  TransactionClosed,
} from 'pg-ambient'
import { sandbox } from 'pg-ambient/testing'
import { listPrepared, prepareTransaction } from 'pg-ambient/two-phase'
import { startPostgres } from '../../dev/postgres.js'
import { TYPESCRIPT_FLAGS } from '../support/child.js'
import { freshDatabase } from '../support/database.js'
import { rejection } from '../support/numbers.js'
import { startProxy } from '../support/proxy.js'
import { SEND_MODES, type SendMode, sourceFor } from '../support/send-modes.js'
import { until } from '../support/wait.js'
import { commitOnBoth, recover } from './recipe.js'

const turnedOff = await freshDatabase()

/** A server with prepared transactions turned on, and a login that is no superuser. */
async function startServer() {
  const postgres = await startPostgres({ config: { max_prepared_transactions: 10 } })
  after(() => postgres.stop())
  async function admin(text: string) {
    const client = new pg.Client(postgres.url).on('error', () => {})
    await client.connect()
    return [await client.query(text).finally(() => client.end())].flat().at(-1)!.rows
  }
  await admin(`
    CREATE ROLE tenant; CREATE ROLE app LOGIN NOINHERIT PASSWORD 'app' IN ROLE tenant;
    CREATE TABLE numbers (n int PRIMARY KEY);
    CREATE TABLE deferred (n int UNIQUE DEFERRABLE INITIALLY DEFERRED);
    CREATE TABLE decisions (id text PRIMARY KEY, commits boolean NOT NULL);
    CREATE FUNCTION only_as_tenant() RETURNS trigger LANGUAGE plpgsql
      AS $$ BEGIN ASSERT NEW.n <> 7 OR current_user = 'tenant'; RETURN NULL; END $$;
    CREATE CONSTRAINT TRIGGER late AFTER INSERT ON numbers INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION only_as_tenant();
    GRANT ALL ON numbers, deferred, decisions TO app, tenant`)
  const config = {
    host: '127.0.0.1',
    port: postgres.port,
    user: 'app',
    password: 'app',
    database: 'postgres',
  }
  return {
    postgres,
    config,
    admin,
    stored: async () => (await admin('SELECT n FROM numbers ORDER BY n')).map(({ n }) => n),
    open(t, overrides: pg.PoolConfig = {}, send: SendMode = 'batch') {
      const { source, options, pool } = sourceFor(send, { ...config, ...overrides })
      const db = createDatabase(source as any, { ...options, onError() {} })
      t.after(() => db.end().then(() => pool?.end()))
      return db
    },
  }
}

const [server, other] = await Promise.all([startServer(), startServer()])
const { stored } = server
// TRUNCATE would wait for ever on the locks of a transaction that a test left prepared.
afterEach(async () => {
  for (const { admin } of [server, other]) await admin('SET lock_timeout = 10000; TRUNCATE numbers, deferred')
})

const insert = (db: Database, n: number) => db.query('INSERT INTO numbers VALUES ($1)', [n])
const ids = async (db: Database) => (await listPrepared(db)).map(({ id }) => id)
const prepare = (db: Database, id: string, fn: () => unknown, options?: object) =>
  db.run(() => prepareTransaction(db, id, fn, options))

for (const send of SEND_MODES) {
  test(`it is stored only by commit, and holds no connection meanwhile (${send})`, async (t) => {
    const db = server.open(t, { max: 1 }, send)
    const id = `it's "odd"; \\ -- ${'é'.repeat(91)}`
    assert.equal(Buffer.byteLength(id), 199)
    const kept = await prepare(db, id, () => insert(db, 1).then(() => 'value'))
    const undone = await prepare(db, '', () => insert(db, 2))
    assert.deepEqual([kept.id, kept.value, db.stats().inUse, await stored()], [id, 'value', 0, []])
    assert.deepEqual(await ids(db), [id, ''])
    await kept.commit()
    await undone.rollback()
    assert.deepEqual([await stored(), await ids(db)], [[1], []])
  })
}

test('a function that sends nothing is prepared too', async (t) => {
  const db = server.open(t)
  const before = Date.now()
  await prepare(db, 'empty', () => {})
  const [found] = await listPrepared(db)
  assert.ok(
    found.id === 'empty' &&
      found.preparedAt.getTime() >= before - 1 &&
      found.preparedAt.getTime() <= Date.now(),
  )
  await found.commit()
})

test('work that cannot stand is not prepared', async (t) => {
  const db = server.open(t, { max: 1 })
  const swallowing = () => insert(db, 1).then(() => insert(db, 1).catch(() => {}))
  await assert.rejects(prepare(db, 'a', swallowing), TransactionAborted)
  await assert.rejects(
    prepare(db, 'a', () => db.query('INSERT INTO deferred VALUES (1), (1)')),
    { code: '23505' },
  )
  await assert.rejects(
    prepare(db, 'a', () => db.notify('channel')),
    { code: '0A000' },
  )
  await assert.rejects(
    prepare(db, 'a', () => insert(db, 1).then(() => Promise.reject(new Error('no')))),
    /no/,
  )
  await assert.rejects(
    prepare(db, 'a', () => db.query('SELECT pg_sleep(600)'), { timeoutMillis: 50 }),
    DeadlineExceeded,
  )
  const first = await prepare(db, 'a', () => insert(db, 2))
  await assert.rejects(
    prepare(db, 'a', () => insert(db, 3)),
    { code: '42710' },
  )
  await first.commit()
  assert.deepEqual([await stored(), await ids(db)], [[2], []])
})

test("a session's role runs the deferred checks, and does not lock the login out", async (t) => {
  const db = server.open(t)
  const settings = { role: 'tenant' }
  await db.run(async () => (await prepareTransaction(db, 'a', () => insert(db, 7))).commit(), { settings })
  await db.run(() => prepareTransaction(db, 'b', () => insert(db, 8)), { settings })
  await (await listPrepared(db))[0].commit()
  assert.deepEqual(await stored(), [7, 8])
})

for (const finish of ['commit', 'rollback'] as const) {
  test(`${finish} runs the hooks once, as their identity, however often it is called`, async (t) => {
    const db = server.open(t)
    const ran: string[] = []
    const hook = (name: string) => async () =>
      ran.push(name + (await db.one(`SELECT current_setting('app.t') AS t`)).t)
    const work = () => (db.afterCommit(hook('commit')), db.afterRollback(hook('rollback')), insert(db, 1))
    const prepared = await db.run(() => prepareTransaction(db, 'a', work), { settings: { 'app.t': '!' } })
    assert.deepEqual(ran, [])
    await Promise.all([prepared[finish](), prepared[finish]()])
    assert.deepEqual(ran, [`${finish}!`])

    const sameId = await prepare(db, 'a', () => insert(db, 2))
    await prepared[finish]()
    await assert.rejects(prepared[finish === 'commit' ? 'rollback' : 'commit'](), TransactionClosed)
    assert.deepEqual([ran.length, await ids(db)], [1, ['a']])
    await (await listPrepared(db))[0].rollback()
    await assert.rejects(sameId.commit(), { code: '42704' })
  })
}

test('it is finished from inside a transaction and from an aborted session, but prepared in neither', async (t) => {
  const db = server.open(t)
  const [a, b] = [await prepare(db, 'a', () => insert(db, 1)), await prepare(db, 'b', () => insert(db, 2))]
  await db.run(() =>
    db.runTransaction(async () => {
      await assert.rejects(prepareTransaction(db, 'c', assert.fail), NestedTransaction)
      await a.commit()
    }),
  )
  let undoing: Promise<void>
  await rejection(
    db.run(() => (undoing = once(db.session!.signal, 'abort').then(b.rollback)), { timeoutMillis: 1 }),
  )
  await undoing!
  assert.deepEqual([await stored(), await ids(db)], [[1], []])
})

test("it is finished while the pool and the session's cap are full of statements that wait for its locks", async (t) => {
  const db = server.open(t, { max: 2 })
  await db.run(
    async () => {
      const prepared = await prepareTransaction(db, 'a', () => insert(db, 1))
      const blocked = [1, 2, 3].map(() => rejection(insert(db, 1)))
      assert.deepEqual(await Promise.all([ids(db), ids(db)]), [['a'], ['a']])
      await prepared.commit()
      assert.deepEqual(
        (await Promise.all(blocked)).map(({ code }) => code),
        Array(3).fill('23505'),
      )
    },
    { maxConcurrency: 2 },
  )
})

test('an abort after PREPARE was sent waits for the true answer', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = server.open(t, proxy.config)
  const controller = new AbortController()
  const fault = proxy.fault({ action: 'stall', when: 'after', sql: 'PREPARE TRANSACTION' })
  const preparing = prepare(db, 'a', () => insert(db, 1), { signal: controller.signal })
  await fault.fired
  controller.abort()
  proxy.resume()
  await (await preparing).commit()
  assert.deepEqual(await stored(), [1])
})

test('bad input, a sandbox and a server where it is turned off each name the cause', async (t) => {
  const db = turnedOff.open(t)
  await assert.rejects(
    prepare(db, 'a', () => {}),
    { code: '55000', message: /max_prepared_transactions/ },
  )
  for (const id of [7, 'a\0', '\ud800', 'é'.repeat(100)]) {
    await assert.rejects(prepare(db, id as string, assert.fail), { name: 'TypeError', message: /the id/ })
  }
  await assert.rejects(prepare(db, 'a', assert.fail, { replica: true }), /"replica"/)
  const box = await sandbox(db)
  await assert.rejects(prepare(db, 'a', assert.fail), /sandbox/)
  await box.rollback()
})

/** Each step, with what the caller is told and what is then left, before and after the server acts on it. */
const STEPS = [
  { sql: 'INSERT', unknown: false, before: 'nothing', after: 'nothing' },
  { sql: 'PREPARE TRANSACTION', unknown: true, before: 'nothing', after: 'prepared' },
  { sql: 'COMMIT PREPARED', unknown: true, before: 'prepared', after: 'stored' },
]

const CHILD = `
  import { createDatabase } from ${JSON.stringify(new URL('../../src/index.ts', import.meta.url).href)}
  import { prepareTransaction } from ${JSON.stringify(new URL('../../src/two-phase/index.ts', import.meta.url).href)}
  const db = createDatabase(process.argv[1])
  await (await db.run(() => prepareTransaction(db, 'a', () => db.query('INSERT INTO numbers VALUES (1)')))).commit()`

for (const failure of ['a cut link', 'a crash of the server', 'a killed process']) {
  for (const step of STEPS) {
    for (const when of ['before', 'after'] as const) {
      test(`${failure} ${when} ${step.sql} leaves ${step[when]}, and the caller is told the truth`, async (t) => {
        const proxy = await startProxy(t, server.config)
        const fault = proxy.fault({ action: failure === 'a cut link' ? 'cut' : 'stall', when, sql: step.sql })
        const state = async () => {
          const [row] = await server.admin(
            'SELECT EXISTS (TABLE numbers) AS stored, EXISTS (TABLE pg_prepared_xacts) AS prepared',
          )
          return row.stored ? 'stored' : row.prepared ? 'prepared' : 'nothing'
        }
        const reached = () => fault.fired.then(() => until(async () => (await state()) === step[when]))
        if (failure === 'a killed process') {
          const child = spawn(process.execPath, [
            ...TYPESCRIPT_FLAGS,
            '--input-type=module',
            '-e',
            CHILD,
            proxy.url,
          ])
          t.after(() => child.kill('SIGKILL'))
          await reached()
          child.kill('SIGKILL')
          await once(child, 'exit')
        } else {
          const db = server.open(t, proxy.config)
          const told = rejection(prepare(db, 'a', () => insert(db, 1)).then(({ commit }) => commit()))
          await reached()
          if (failure === 'a crash of the server') {
            await server.postgres.halt('immediate')
            proxy.cutAll()
            await server.postgres.start()
          }
          assert.equal((await told) instanceof CommitOutcomeUnknown, step.unknown)
        }
        assert.equal(await state(), step[when])
        const recovering = server.open(t)
        assert.deepEqual(await ids(recovering), step[when] === 'prepared' ? ['a'] : [])
        for (const left of await listPrepared(recovering)) await left.commit()
        await server.admin('BEGIN; SET LOCAL lock_timeout = 10000; LOCK numbers; COMMIT')
        assert.deepEqual(await stored(), step[when] === 'nothing' ? [] : [1])
      })
    }
  }
}

test('a finish that got no answer can be made again, and never claims what it does not know', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = server.open(t, proxy.config)
  for (const [n, when] of [
    [1, 'before'],
    [2, 'after'],
  ] as const) {
    const prepared = await prepare(db, 'a', () => insert(db, n))
    proxy.fault({ action: 'cut', when, sql: 'COMMIT PREPARED' })
    await assert.rejects(prepared.commit(), CommitOutcomeUnknown)
    if (when === 'before') await prepared.commit()
    await until(async () => (await stored()).includes(n) && (await ids(db)).length === 0)
    if (when === 'after') await assert.rejects(prepared.commit(), CommitOutcomeUnknown)
  }
})

test('the recipe commits on two servers or on neither, also after a lost link', async (t) => {
  const proxy = await startProxy(t, other.config)
  const [first, second] = [server.open(t), other.open(t, proxy.config)]
  const both = (a: number, b: number) =>
    commitOnBoth(
      first,
      second,
      () => insert(first, a),
      () => insert(second, b),
    )
  await both(1, 1)
  await assert.rejects(both(2, 1), { code: '23505' })
  proxy.fault({ action: 'cut', when: 'before', sql: 'COMMIT PREPARED' })
  await assert.rejects(both(3, 3), CommitOutcomeUnknown)
  proxy.fault({ action: 'cut', when: 'after', sql: 'PREPARE TRANSACTION' })
  await assert.rejects(both(4, 4), CommitOutcomeUnknown)
  await until(async () => (await ids(second)).length === 2)
  await recover(first, second, 0)
  assert.deepEqual(
    [await stored(), await other.stored(), await ids(first), await ids(second)],
    [[1, 3], [1, 3], [], []],
  )
})

test('the manual shows the recipe word for word', () => {
  const read = (path: string) => readFileSync(new URL(path, import.meta.url), 'utf8')
  assert.ok(read('../../docs/two-phase.md').includes(read('recipe.ts')))
})
