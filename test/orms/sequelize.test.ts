import assert from 'node:assert/strict'
import { test } from 'node:test'
import { DataTypes, QueryTypes, Sequelize } from 'sequelize'
import pg from 'pg'
import { db, server, tenant } from './recipes/db.js'

// East of UTC, a date that is misread lands on the day before.
process.env.TZ = 'Asia/Kolkata'

await server.admin(`
  CREATE TYPE mood AS ENUM ('calm', 'wild');
  ALTER DATABASE ${server.name} SET TimeZone = 'America/Lima'`)
const { sequelize } = await import('./recipes/sequelize.js')
const select = (text, on = sequelize) => on.query(text, { type: QueryTypes.SELECT, plain: true })
const { host, port, user: username, password, database } = server.config as any

const TYPES = `
  SELECT date '2024-03-01' AS day, ARRAY[date '2024-03-01'] AS days, timestamptz '2024-03-01 10:00Z' AS at,
         int4range(1, 5) AS span, daterange('2024-03-01', '2024-03-05') AS stay,
         ARRAY['calm', 'wild']::mood[] AS moods, 1.10::numeric AS price, ARRAY[1.10]::numeric[] AS prices`

function onOwnPool(t) {
  const own = new Sequelize({ dialect: 'postgres', logging: false, host, port, username, password, database })
  t.after(() => own.close())
  return own
}

test('reads each type as it does on its own pool, and leaves the parsers of others alone', async (t) => {
  const own = onOwnPool(t)
  const expected: any = await select(TYPES, own)
  assert.deepEqual([expected.day, expected.moods], ['2024-03-01', ['calm', 'wild']])

  assert.deepEqual(await select(TYPES), expected)
  await db.run(
    db.transaction(async () => {
      assert.deepEqual(await select(TYPES), expected)
      assert.equal((await db.one(TYPES)).moods, '{calm,wild}')
    }),
  )
})

test('syncs a model with a new enum, and findOrCreate follows the transaction', async () => {
  const Tag = sequelize.define('tag', {
    name: { type: DataTypes.TEXT, unique: true },
    sizes: DataTypes.ARRAY(DataTypes.ENUM('s', 'm')),
  })
  await Tag.sync()
  const work = db.transaction(async () => {
    const find = () => Tag.findOrCreate({ where: { name: 'a' }, defaults: { sizes: ['s', 'm'] } })
    assert.deepEqual((await Promise.all([find(), find()])).map(([, created]) => created).sort(), [
      false,
      true,
    ])
    assert.deepEqual((await Tag.findOne())!.get('sizes'), ['s', 'm'])
    throw new Error('undo')
  })
  await assert.rejects(db.run(work), /undo/)
  assert.equal(await Tag.count(), 0)
})

test('keeps part of a nested transaction that failed after one inside it, on its own pool too', async (t) => {
  for (const on of [sequelize, onOwnPool(t)]) {
    await on.transaction(async (outer) => {
      const middle = on.transaction({ transaction: outer }, async (transaction) => {
        await on.query('INSERT INTO notes VALUES (1)', { transaction })
        await on.transaction({ transaction }, async () => {})
        throw new Error('undo')
      })
      await assert.rejects(middle, /undo/)
    })
    assert.deepEqual(await server.admin('DELETE FROM notes RETURNING id'), [{ id: 1 }])
  }
})

test('does not set its time zone, which a setting can', async () => {
  const zone = () => select(`SELECT current_setting('TimeZone') AS zone`)
  assert.deepEqual(await zone(), { zone: 'America/Lima' })
  assert.deepEqual(await db.run(zone, { settings: { TimeZone: 'UTC' } }), { zone: 'UTC' })
})

test('with dialectModule in place of the recipe, one tenant runs as another', async (t) => {
  function Client() {
    let borrowed
    return {
      connection: { on() {}, removeListener() {} },
      on() {},
      once() {},
      removeListener() {},
      connect: (done) => db.pool.connect().then((client) => done(void (borrowed = client)), done),
      query: (...args) => borrowed.query(...args),
      end: (done) => done(borrowed.release()),
    }
  }
  const dialectModule = { ...pg, Client }
  const wrong = new Sequelize({
    dialect: 'postgres',
    databaseVersion: '15.0.0',
    logging: false,
    dialectModule,
  })
  t.after(() => wrong.close())
  const whose = (on) => () => select(`SELECT current_setting('app.tenant') AS tenant`, on)
  await db.run(async () => {
    await whose(wrong)()
    assert.deepEqual(await db.run(whose(wrong), tenant('b')), { tenant: 'a' })
    assert.deepEqual(await db.run(whose(sequelize), tenant('b')), { tenant: 'b' })
  }, tenant('a'))
})

test('closing it leaves the pool to others', async () => {
  await sequelize.close()
  assert.deepEqual(await db.pool.query('SELECT 1 AS n').then(({ rows }) => rows), [{ n: 1 }])
})
