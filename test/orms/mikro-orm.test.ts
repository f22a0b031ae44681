import assert from 'node:assert/strict'
import { after, beforeEach, describe, test } from 'node:test'
import { before22 } from './node-version.js'
import { db, server, stored, tenant } from './recipes/db.js'

// East of UTC, a date that is misread lands on the day before.
process.env.TZ = 'Asia/Kolkata'

describe('MikroORM', { skip: before22 }, async () => {
  const { defineEntity, MikroORM, p, RequestContext } = await import('@mikro-orm/postgresql')
  const { PostgresDialect } = await import('kysely')
  const { Note } = await import('./recipes/entities.js')
  const { mikro } = await import('./recipes/mikro-orm.js')

  await server.admin(`
    CREATE TABLE event AS SELECT 1 AS id, date '2024-03-01' AS day, timestamp '2024-03-01 00:30' AS local,
      timestamptz '2024-03-01 00:30Z' AS at, interval '1 day 2 hours' AS span, ARRAY[date '2024-03-01'] AS days;
    GRANT SELECT ON event TO PUBLIC`)
  const Event = defineEntity({
    name: 'Event',
    properties: {
      id: p.integer().primary(),
      day: p.date(),
      local: p.datetime().columnType('timestamp'),
      at: p.datetime(),
      span: p.interval(),
      days: p.array().columnType('date[]'),
    },
  })
  mikro.discoverEntity(Event)
  const own = await MikroORM.init({ entities: [Event], clientUrl: server.url })
  after(() => own.close())
  beforeEach(() => server.admin('DELETE FROM notes'))

  const plain = (event) => JSON.parse(JSON.stringify({ ...event }))
  const find = async (orm) => plain(await orm.em.fork().findOne(Event, 1))
  const stream = async (orm) => (await Array.fromAsync(orm.em.fork().stream(Event))).map(plain)

  const PLACES = {
    'outside any session': (fn) => fn(),
    'in a session with settings': (fn) => db.run(fn, tenant('a')),
    'in a transaction': (fn) => db.run(db.transaction(fn)),
  }
  for (const [place, within] of Object.entries(PLACES)) {
    test(`reads dates and times as it does on its own pool, ${place}`, async () => {
      const expected = await find(own)
      assert.equal(expected.day, '2024-03-01')
      assert.deepEqual(await within(() => find(mikro)), expected)
    })

    test(`streams dates and times as it does on its own pool, ${place}`, async () => {
      assert.deepEqual(await within(() => stream(mikro)), [await find(own)])
    })
  }

  test("misreads them in silence without the recipe's parsers", async () => {
    const driverOptions = new PostgresDialect({ pool: db.pool })
    const bare = await MikroORM.init({ entities: [Event], dbName: 'unused', driverOptions })
    assert.notDeepEqual(await find(bare), await find(own))
  })

  test('writes a unit of work in the scope that flushes it', async () => {
    const create = (id) => mikro.em.create(Note, { id })
    const request = () =>
      RequestContext.create(mikro.em, async () => {
        await db.runTransaction(() => (create(1), mikro.em.flush()))
        await assert.rejects(db.runTransaction(() => (create(2), Promise.reject(new Error('undo')))))
        assert.deepEqual(await stored(), [1])
        await mikro.em.flush()
      })
    await db.run(request, tenant('a'))
    assert.deepEqual(await stored(), [1, 2])
  })

  test("an EntityManager that two tenants share gives one the other's entities", async () => {
    await server.admin(`INSERT INTO notes VALUES (1, 'a')`)
    const shared = mikro.em.fork()
    await db.run(() => shared.findOne(Note, 1), tenant('a'))
    assert.equal((await db.run(() => shared.findOne(Note, 1), tenant('b')))?.id, 1)
    assert.equal(await db.run(() => mikro.em.fork().findOne(Note, 1), tenant('b')), null)
  })

  test('closing it leaves the pool to others', async () => {
    await mikro.close()
    assert.deepEqual(await db.run(() => db.one('SELECT 1 AS n')), { n: 1 })
  })
})
