import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { test } from 'node:test'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import pg from 'pg'
import { sql } from 'pg-ambient'
import { live, trackSql, untrackSql } from 'pg-ambient/live'
import { sandbox } from 'pg-ambient/testing'
import { TYPESCRIPT_FLAGS } from '../support/child.js'
import { freshDatabase } from '../support/database.js'
import { numbersTable } from '../support/numbers.js'
import { startProxy } from '../support/proxy.js'
import { deferred, until } from '../support/wait.js'
import { follow, openCollecting, pollMillis, trackedTable } from './support.js'

const server = await freshDatabase()
const { closedGate, blocked } = await numbersTable(server)

/** A Database behind a proxy, which counts the statements that hold a text. */
async function openCounting(t, config = {}) {
  const proxy = await startProxy(t, server.pooledConfig)
  const sent = (text) => proxy.statements.filter((statement) => statement.includes(text)).length
  const morePolls = (n, from = sent("'changed'")) => until(() => sent("'changed'") >= from + n)
  return { proxy, sent, morePolls, ...openCollecting(t, server, { ...proxy.config, ...config }) }
}

test('it yields the rows, again when they differ, and not when they are the same', async (t) => {
  const [table, other] = [await trackedTable(server), await trackedTable(server)]
  const { db, sent, morePolls } = await openCounting(t)
  const { next } = await follow(t, db, sql`SELECT id AS mine FROM ${sql.identifier(table)} WHERE n > ${5}`)
  assert.deepEqual(await next(), [])
  const second = next()

  await server.admin(`INSERT INTO ${other} VALUES (1, 9)`)
  await morePolls(3)
  assert.equal(sent('AS mine'), 1, 'a table that it does not read causes no run')
  await server.admin(`INSERT INTO ${table} VALUES (1, 0)`)
  await until(() => sent('AS mine') === 2)
  await morePolls(2)
  await server.admin(`UPDATE ${table} SET n = 6`)
  assert.deepEqual(await second, [{ mine: 1 }])
  await server.admin(`TRUNCATE ${table}`)
  assert.deepEqual(await next(), [])
})

test('a commit that lands during the first run is not missed', async (t) => {
  const table = await trackedTable(server)
  const { db, morePolls } = await openCounting(t)
  const gate = await closedGate(t)
  const { next } = await follow(
    t,
    db,
    `SELECT (SELECT count(*)::int FROM ${table}) AS n FROM (${gate.pass}) g`,
  )
  const first = next()
  await blocked(1)
  await server.admin(`INSERT INTO ${table} VALUES (1)`)
  await morePolls(3)
  await gate.open()
  assert.deepEqual(await first, [{ n: 0 }])
  assert.deepEqual(await next(), [{ n: 1 }])
})

test('loops over one query share runs, each with its own rows, and a slow one gets the latest', async (t) => {
  const table = await trackedTable(server)
  const { db, sent } = await openCounting(t)
  const query = `SELECT count(*)::int AS shared FROM ${table}`
  const [quick, slow] = [await follow(t, db, query), await follow(t, db, query)]
  const [mine, theirs] = await Promise.all([quick.next(), slow.next()])
  mine[0].shared = 1
  assert.deepEqual(theirs, [{ shared: 0 }])
  for (const id of [1, 2, 3]) {
    await server.admin(`INSERT INTO ${table} VALUES (${id})`)
    assert.deepEqual(await quick.next(), [{ shared: id }])
  }
  assert.deepEqual(await slow.next(), [{ shared: 3 }])
  assert.equal(sent('AS shared'), 4)
})

test('loops that share a run share no value of a built-in class', async (t) => {
  const table = await trackedTable(server)
  const { INT2, INT4, FLOAT4 } = pg.types.builtins
  const parsers = {
    [INT2]: (text) => new Map([['list', [text]]]),
    [INT4]: (text) => new Set([[text]]),
    [FLOAT4]: (text) => Float32Array.of(text),
  }
  const db = server.open(t)
  const query = {
    text: `SELECT count(*), '1 day'::interval AS span, '{2 hours}'::interval[] AS spans, '2020-01-01'::date AS day,
      'a'::bytea AS bytes, '<(1,2),3>'::circle, 1::int2 AS map, 1 AS set, 1::float4 AS floats FROM ${table}`,
    types: { getTypeParser: (oid) => parsers[oid] ?? pg.types.getTypeParser(oid) },
  }
  const loops = [await follow(t, db, query), await follow(t, db, query)]
  await Promise.all(loops.map((loop) => loop.next()))
  await server.admin(`INSERT INTO ${table} VALUES (1)`)
  const [[mine], theirs] = await Promise.all(loops.map((loop) => loop.next()))
  mine.span.days = mine.spans[0].hours = mine.bytes[0] = mine.circle.x = mine.floats[0] = 9
  mine.day.setTime(0)
  mine.map.get('list').pop()
  for (const list of mine.set) list.pop()
  assert.deepEqual(theirs, await db.run(() => db.any(query)))
})

test('a loop that joins a running query sees its own earlier commit at once', async (t) => {
  const table = await trackedTable(server)
  const db = server.open(t)
  const join = async () => (await follow(t, db, `SELECT id FROM ${table}`, {}, { pollMillis: 60_000 })).next()
  assert.deepEqual(await join(), [])
  await server.admin(`INSERT INTO ${table} VALUES (1)`)
  assert.deepEqual(await join(), [{ id: 1 }])
})

test('queries that differ only in their values or parsers do not share', async (t) => {
  const db = server.open(t)
  const text = 'SELECT $1::text AS v'
  const types = { getTypeParser: () => (value) => `<${value}>` }
  const queries = [['1'], [null], ['null'], [Buffer.from('b')], [2n]].map((values) => ({ text, values }))
  const loops = await Promise.all([...queries, { ...queries[0], types }].map((query) => follow(t, db, query)))
  const rows = await Promise.all(loops.map(({ next }) => next()))
  assert.deepEqual(
    rows.map(([{ v }]) => v),
    ['1', null, 'null', 'b', '2', '<1>'],
  )
})

test('a change in a value whose class hides its state is yielded', async (t) => {
  class Hidden {
    #n
    constructor(n) {
      this.#n = n
    }
    get n() {
      return this.#n
    }
  }
  const table = await trackedTable(server, 'n int8')
  await server.admin(`INSERT INTO ${table} VALUES (1)`)
  const types = new pg.TypeOverrides()
  types.setTypeParser(pg.types.builtins.INT8, (text) => new Hidden(text))
  const { next } = await follow(t, server.open(t, { types }), `TABLE ${table}`)
  await next()
  await server.admin(`UPDATE ${table} SET n = 2`)
  assert.equal((await next())[0].n.n, '2')
})

test('each tenant sees its own rows, and loses them with the membership that a policy reads', async (t) => {
  const role = `${server.name}_user`
  await server.admin(`CREATE ROLE ${role};
    CREATE TABLE members (who text, team int); CREATE TABLE docs (team int, title text);
    INSERT INTO members VALUES ('a', 1), ('b', 2); INSERT INTO docs VALUES (1, 'one'), (2, 'two');
    ALTER TABLE docs ENABLE ROW LEVEL SECURITY; GRANT SELECT ON members, docs TO ${role};
    CREATE POLICY by_team ON docs USING (team IN (SELECT team FROM members WHERE who = current_setting('app.who')));
    ${trackSql(['members', 'docs'])}`)
  const db = server.open(t)
  const query = 'SELECT title FROM docs ORDER BY title'
  const identity = (who) => ({ settings: { role, 'app.who': who }, group: who })
  const a = await follow(t, db, query, identity('a'))
  const b = await db.run(() => db.runAs(identity('b'), () => live(db, query)), identity('a'))
  assert.deepEqual(await a.next(), [{ title: 'one' }])
  assert.deepEqual((await b.next()).value, [{ title: 'two' }])

  await server.admin(`DELETE FROM members WHERE who = 'a'; INSERT INTO docs VALUES (2, 'three')`)
  assert.deepEqual(await a.next(), [])
  assert.deepEqual((await b.next()).value, [{ title: 'three' }, { title: 'two' }])
  await b.return!()

  await assert.rejects(live(db, query).next(), { code: 'NO_SESSION_AVAILABLE', message: /docs/ })
})

test('it follows the tables behind views, functions and partitions, as they change from run to run', async (t) => {
  const [flag, late] = [
    await trackedTable(server),
    await trackedTable(server, 'id int', 'PARTITION BY LIST (id)'),
  ]
  await server.admin(`CREATE TABLE late_1 PARTITION OF ${late} DEFAULT; CREATE VIEW flags AS TABLE ${flag};
    CREATE FUNCTION total() RETURNS int LANGUAGE plpgsql AS $$ BEGIN
      IF NOT EXISTS (TABLE flags) THEN RETURN -1; END IF; RETURN (SELECT count(*) FROM late_1); END $$`)
  const { next } = await follow(t, server.open(t), 'SELECT total()')
  assert.deepEqual(await next(), [{ total: -1 }])
  for (const [total, step] of [
    [0, `INSERT INTO ${flag} VALUES (1)`],
    [1, `INSERT INTO ${late} VALUES (1)`],
    [0, 'TRUNCATE late_1'],
  ] as const) {
    await server.admin(step)
    assert.deepEqual(await next(), [{ total }])
  }
})

test('it runs again after its table is altered, and rejects once that is untracked', async (t) => {
  const table = await trackedTable(server, 'id int')
  await server.admin(`INSERT INTO ${table} VALUES (1)`)
  const { next } = await follow(t, server.open(t), `TABLE ${table}`)
  await next()
  await server.admin(`ALTER TABLE ${table} ADD n int DEFAULT 2`)
  assert.deepEqual(await next(), [{ id: 1, n: 2 }])
  await server.admin(untrackSql([table]))
  await assert.rejects(next(), { code: 'TABLE_NOT_TRACKED', message: new RegExp(table) })
})

test('what cannot be followed is an error that names it', async (t) => {
  const table = await trackedTable(server)
  await server.admin(`CREATE TABLE loose (id int); CREATE VIEW over_loose AS TABLE loose;
    CREATE MATERIALIZED VIEW frozen AS TABLE ${table}`)
  const db = server.open(t)
  const refused = (query, expected) => assert.rejects(live(db, query).next(), expected)
  await refused(`SELECT FROM ${table}, over_loose`, {
    code: 'TABLE_NOT_TRACKED',
    message: /table loose is not/,
  })
  await refused('TABLE frozen', { code: 'TABLE_NOT_TRACKED', message: /materialized view frozen/ })
  await refused('TABLE nowhere', { code: '42P01' })
  await refused(`INSERT INTO ${table} VALUES (1)`, { code: '25006' })
  assert.throws(() => live(db, 'SELECT 1; SELECT 2'), /single statement/)
  assert.throws(() => live(db, undefined as never), /must be a string/)
  assert.throws(() => live(db, 'SELECT 1', { poll: 1 } as never), /"poll"/)
  assert.throws(() => live({} as never, 'SELECT 1'), /createDatabase/)
  await using _ = await sandbox(db)
  await refused('SELECT 1', { code: 'CHANGES_UNAVAILABLE', message: /sandbox/ })
})

test('a run whose link is cut is reported and made again', async (t) => {
  const table = await trackedTable(server)
  const { db, proxy, errors } = await openCounting(t)
  const { next } = await follow(t, db, `SELECT id AS cut FROM ${table}`)
  await next()
  const fault = proxy.fault({ action: 'cut', when: 'after', sql: 'AS cut' })
  await server.admin(`INSERT INTO ${table} VALUES (1)`)
  assert.deepEqual(await next(), [{ cut: 1 }])
  assert.ok(fault.hit && errors.length > 0)
})

test('a run that gets no answer is made again, be it a later one on a dead link or a slow first one', async (t) => {
  const table = await trackedTable(server)
  const { db, proxy, errors } = await openCounting(t)
  const served = await follow(t, db, `SELECT id AS silent FROM ${table}`)
  await served.next()
  const gate = await closedGate(t)
  const first = (await follow(t, db, gate.pass)).next()
  proxy.fault({ action: 'stall', when: 'after', sql: 'AS silent' })
  await server.admin(`INSERT INTO ${table} VALUES (1)`)
  assert.deepEqual(await served.next(), [{ silent: 1 }])
  await until(() => errors.length === 2)
  await gate.open()
  assert.equal((await first).length, 1)
  for (const { message } of errors) assert.match(message, /"live query" did not finish within 5000 ms/)
  proxy.resume()
})

test('one group’s many queries leave connections to requests and to other groups', async (t) => {
  const db = server.open(t, { max: 4 })
  const gate = await closedGate(t)
  const loops = await Promise.all(
    [1, 2, 3, 4, 5, 6].map((n) => follow(t, db, `${gate.pass}, ${n}`, { group: 'noisy' })),
  )
  const results = Promise.all(loops.map(({ next }) => next()))
  await blocked(2)
  assert.deepEqual(await (await follow(t, db, 'SELECT 1 AS n', { group: 'quiet' })).next(), [{ n: 1 }])
  await blocked(2)
  await gate.open()
  assert.equal((await results).length, 6)
})

test('an abort of its signal or its session ends a loop, and cancels its run', async (t) => {
  const db = server.open(t)
  const gate = await closedGate(t)
  const reason = new Error('gone')
  for (const where of ['option', 'session']) {
    const controller = new AbortController()
    const { signal } = controller
    const outcome = deferred<unknown>()
    const loop = () => live(db, gate.pass, where === 'option' ? { signal } : {}).next()
    void db
      .run(() => loop().then(outcome.resolve, outcome.resolve), where === 'session' ? { signal } : {})
      .catch(() => {})
    await blocked(1)
    controller.abort(reason)
    assert.equal(await outcome.promise, reason)
    await blocked(0)
  }
  await assert.rejects(live(db, 'SELECT 1', { signal: AbortSignal.abort(reason) }).next(), reason)
})

test('db.end() ends a loop without waiting for its session to time out', async (t) => {
  const table = await trackedTable(server)
  const { db, errors } = openCollecting(t, server)
  const started = deferred()
  const request = db.run(async () => {
    for await (const _ of live(db, `TABLE ${table}`, { pollMillis: 600_000 })) started.resolve()
    return 'left the loop'
  })
  await started.promise
  await db.end({ timeoutMillis: 600_000 })
  assert.equal(await request, 'left the loop')
  assert.deepEqual(errors, [])
  await assert.rejects(live(db, 'SELECT 1', { pollMillis }).next(), { code: 'DATABASE_ENDED' })
})

test('the process exits once the last subscriber has left, in whichever way', async () => {
  const table = await trackedTable(server)
  const script = fileURLToPath(new URL('exits.ts', import.meta.url))
  const args = [...TYPESCRIPT_FLAGS, script, JSON.stringify(server.pooledConfig), table]
  const { stdout, stderr } = await promisify(execFile)(process.execPath, args, { timeout: 60_000 })
  assert.deepEqual([stdout, stderr], ['left\n', ''])
})
