import assert from 'node:assert/strict'
import { afterEach, beforeEach, describe, test } from 'node:test'
import { sql as drizzleSql } from 'drizzle-orm'
import { Kysely, PostgresDialect, sql } from 'kysely'
import * as kysely28 from 'kysely28'
import Cursor from 'pg-cursor'
import QueryStream from 'pg-query-stream'
import { until } from '../support/wait.js'
import { LIBRARIES, notes } from './libraries.js'
import { db, reported, server, stored, tenant } from './recipes/db.js'
import { orm } from './recipes/drizzle.js'
import { knex } from './recipes/knex.js'
import { pgpDb } from './recipes/pg-promise.js'
import { prisma } from './recipes/prisma.js'
import { dataSource } from './recipes/typeorm.js'

beforeEach(() => server.admin('DELETE FROM notes'))
afterEach(async () => {
  await until(() => db.stats().inUse === 0)
  assert.deepEqual(reported.splice(0), [])
})

const inTransaction = (fn) => db.run(db.transaction(fn))
const PLACES = {
  'in a session': (fn) => db.run(fn),
  'in a session with settings': (fn) => db.run(fn, tenant('tenant-a')),
  'in a transaction': inTransaction,
}

const streaming = new Kysely({ dialect: new PostgresDialect({ pool: db.pool, cursor: Cursor }) })
const STREAMS = {
  Kysely: (text) =>
    streaming
      .selectFrom(sql.raw(`(${text})`).as('s'))
      .selectAll()
      .stream(10),
  Knex: (text) => knex.raw(text).stream(),
  async *TypeORM(text) {
    const runner = dataSource.createQueryRunner()
    try {
      yield* await runner.stream(text)
    } finally {
      await runner.release()
    }
  },
}
const series = (count, column = 'n') => `SELECT ${column} AS n FROM (SELECT generate_series(1, ${count}) n) s`

for (const [place, within] of Object.entries(PLACES)) {
  for (const [name, stream] of Object.entries(STREAMS)) {
    test(`${name} streams to the end, or stops early, ${place}`, async () => {
      await within(async () => {
        let sum = 0
        for await (const { n } of stream(series(250))) sum += n
        for await (const { n } of stream(series(2e9))) if (n === 15) break
        await db.query('INSERT INTO notes VALUES ($1)', [sum])
      })
      assert.deepEqual(await stored(), [31375])
    })

    test(`${name} reports an error in a stream ${place}`, async () => {
      const read = async () => {
        for await (const row of stream(series(250, '1 / (150 - n)'))) assert.ok('n' in row)
      }
      await assert.rejects(within(read), { code: '22012' })
    })
  }

  test(`pg-promise streams ${place}`, async () => {
    const read = () => pgpDb.stream(new QueryStream(series(250)), (stream) => stream.resume())
    assert.equal((await within(read)).processed, 250)
  })

  test(`Kysely 0.28 notices that its failed transaction was not committed ${place}`, async () => {
    const kysely = new kysely28.Kysely<any>({ dialect: new kysely28.PostgresDialect({ pool: db.pool }) })
    await within(async () => {
      const swallowing = kysely.transaction().execute(async (tx) => {
        await tx.insertInto('notes').values({ id: 1 }).execute()
        await assert.rejects(tx.insertInto('notes').values({ id: 1 }).execute())
      })
      await assert.rejects(swallowing, /abort/i)
      await kysely.transaction().execute((tx) => tx.insertInto('notes').values({ id: 2 }).execute())
    })
    assert.deepEqual(await stored(), [2])
  })

  test(`Prisma's array transactions are all or nothing ${place}`, async () => {
    const create = (...ids) =>
      prisma.$transaction(
        ids.map((id) => prisma.note.create({ data: { id } })),
        { maxWait: 60_000, timeout: 60_000 },
      )
    await within(() => Promise.all([create(1, 2), assert.rejects(create(3, 3), { code: 'P2002' })]))
    assert.deepEqual(await stored(), [1, 2])
  })

  test(`Drizzle's prepared statements and read-only transactions work ${place}`, async () => {
    const insert = orm
      .insert(notes)
      .values({ id: drizzleSql.placeholder('id') })
      .prepare('insert_note')
    await within(async () => {
      await insert.execute({ id: 1 })
      const writing = orm.transaction(async (tx) => tx.insert(notes).values({ id: 2 }), {
        accessMode: 'read only',
      })
      await assert.rejects(writing, ({ cause }) => cause.code === '25006')
      await insert.execute({ id: 3 })
    })
    assert.deepEqual(await stored(), [1, 3])
  })
}

describe('a lazy query', () => {
  for (const name of ['Drizzle', 'Knex', 'Prisma']) {
    test(`of ${name} runs where it is awaited, not where it was made`, async () => {
      const { query } = await db.run(
        db.transaction(() => ({ query: LIBRARIES[name].insert(1) })),
        tenant('maker'),
      )
      assert.deepEqual(await stored(), [])
      await db.run(async () => query, tenant('awaiter'))
      assert.deepEqual(await server.admin('SELECT tenant FROM notes'), [{ tenant: 'awaiter' }])
    })
  }
})

test("db.query in a library's transaction is not a part of it", async () => {
  const work = () =>
    knex.transaction(async (tx) => {
      await tx('notes').insert({ id: 1 })
      await db.query('INSERT INTO notes VALUES (2)')
      throw new Error('undo')
    })
  await assert.rejects(db.run(work), /undo/)
  assert.deepEqual(await stored(), [2])
})

test("Kysely's onCreateConnection runs at each checkout", async () => {
  let calls = 0
  const dialect = new PostgresDialect({ pool: db.pool, onCreateConnection: async () => void calls++ })
  const counted = new Kysely({ dialect })
  for (let n = 0; n < 3; n++) await sql`SELECT 1`.execute(counted)
  assert.equal(calls, 3)
})

describe("Kysely's cancel", () => {
  const sleeping = () =>
    server.admin(`SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'`)
  function cancellable(text) {
    const controller = new AbortController()
    const options = { signal: controller.signal, inflightQueryAbortStrategy: 'cancel query' } as const
    return { controller, rejected: assert.rejects(sql.raw(text).execute(streaming, options)) }
  }

  test('stops its statement in a session', async () => {
    await db.run(async () => {
      const { controller, rejected } = cancellable('SELECT pg_sleep(60)')
      await until(async () => (await sleeping()).length)
      controller.abort()
      await rejected
    })
    await until(async () => (await sleeping()).length === 0)
  })

  test("can hit a sibling's statement in an ambient transaction", async () => {
    const work = inTransaction(async () => {
      await db.query('SELECT 1')
      const sibling = db.query('SELECT pg_sleep(60)')
      const { controller, rejected } = cancellable('SELECT 1')
      await until(async () => (await sleeping()).length)
      controller.abort()
      await Promise.all([rejected, sibling])
    })
    await assert.rejects(work, { code: '57014' })
  })
})

test('Knex migrates outside any session', async () => {
  const migration = {
    up: (k) => k.schema.createTable('migrated', (table) => table.integer('id')),
    down: async () => {},
  }
  const migrationSource = {
    getMigrations: async () => ['first'],
    getMigrationName: String,
    getMigration: async () => migration,
  }
  assert.deepEqual(await knex.migrate.latest({ migrationSource }), [1, ['first']])
  assert.deepEqual(await server.admin('TABLE migrated'), [])
})

test('closing one library leaves the pool to the others', async () => {
  await Promise.all([streaming.destroy(), knex.destroy(), dataSource.destroy(), prisma.$disconnect()])
  await pgpDb.$pool.end()
  await inTransaction(() => Promise.all([LIBRARIES.Drizzle.insert(1), LIBRARIES.Kysely.insert(2)]))
  assert.deepEqual(await stored(), [1, 2])
})
