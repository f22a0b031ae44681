import * as drizzle from 'drizzle-orm'
import { integer, pgTable } from 'drizzle-orm/pg-core'
import { sql } from 'kysely'
import * as kysely28 from 'kysely28'
import pgPromise from 'pg-promise'
import { DataTypes, QueryTypes, Transaction } from 'sequelize'
import { before22 } from './node-version.js'
import { db } from './recipes/db.js'
import { orm } from './recipes/drizzle.js'
import { knex } from './recipes/knex.js'
import { kysely } from './recipes/kysely.js'
import { pgpDb } from './recipes/pg-promise.js'
import { prisma } from './recipes/prisma.js'
import { sequelize } from './recipes/sequelize.js'
import { Note } from './recipes/tables.js'
import { dataSource } from './recipes/typeorm.js'

/** One face for every library, and for its transaction objects. Each method uses the library's own API. */
export interface Library {
  insert(id: number): PromiseLike<unknown>
  /** Adds one to a note's `hits`. */
  hit(id: number): PromiseLike<unknown>
  ids(): Promise<number[]>
  raw(text: string): Promise<any[]>
  /** On a transaction object, the library's nested transaction. */
  transaction<T>(fn: (tx: Library) => Promise<T>, isolation?: 'serializable'): PromiseLike<T>
}

const idsOf = (rows) => rows.map(({ id }) => id).sort((a, b) => a - b)

const viaKysely = (k): Library => ({
  insert: (id) => k.insertInto('notes').values({ id }).execute(),
  hit: (id) =>
    k
      .updateTable('notes')
      .set((eb) => ({ hits: eb('hits', '+', 1) }))
      .where('id', '=', id)
      .execute(),
  ids: async () => idsOf(await k.selectFrom('notes').select('id').execute()),
  raw: async (text) => (await sql.raw(text).execute(k)).rows,
  async transaction(fn, isolation) {
    // Only its controlled transactions have savepoints.
    const builder = k.isTransaction ? undefined : k.startTransaction()
    const tx = await (
      builder ? (isolation ? builder.setIsolationLevel(isolation) : builder) : k.savepoint('sp')
    ).execute()
    try {
      const result = await fn(viaKysely(tx))
      await (builder ? tx.commit() : tx.releaseSavepoint('sp')).execute()
      return result
    } catch (error) {
      await (builder ? tx.rollback() : tx.rollbackToSavepoint('sp')).execute()
      throw error
    }
  },
})

export const notes = pgTable('notes', { id: integer().primaryKey(), hits: integer().default(0) })

const viaDrizzle = (d): Library => ({
  insert: (id) => d.insert(notes).values({ id }),
  hit: (id) =>
    d
      .update(notes)
      .set({ hits: drizzle.sql`hits + 1` })
      .where(drizzle.eq(notes.id, id)),
  ids: async () => idsOf(await d.select().from(notes)),
  raw: async (text) => (await d.execute(text)).rows,
  transaction: (fn, isolationLevel) =>
    d.transaction((tx) => fn(viaDrizzle(tx)), isolationLevel && { isolationLevel }),
})

const viaKnex = (k): Library => ({
  insert: (id) => k('notes').insert({ id }),
  hit: (id) => k('notes').where({ id }).increment('hits'),
  ids: async () => idsOf(await k('notes').select('id')),
  raw: async (text) => (await k.raw(text)).rows,
  transaction: (fn, isolationLevel) => k.transaction((tx) => fn(viaKnex(tx)), { isolationLevel }),
})

const viaPrisma = (p): Library => ({
  insert: (id) => p.note.create({ data: { id } }),
  hit: (id) => p.note.update({ where: { id }, data: { hits: { increment: 1 } } }),
  ids: async () => idsOf(await p.note.findMany()),
  raw: async (text) => p.$queryRawUnsafe(text),
  transaction: (fn, isolation) =>
    p.$transaction((tx) => fn(viaPrisma(tx)), {
      maxWait: 60_000,
      timeout: 60_000,
      ...(isolation && { isolationLevel: 'Serializable' }),
    }),
})

const viaTypeOrm = (manager): Library => ({
  insert: (id) => manager.insert(Note, { id }),
  hit: (id) => manager.increment(Note, { id }, 'hits', 1),
  ids: async () => idsOf(await manager.find(Note)),
  raw: (text) => manager.query(text),
  transaction: (fn, isolation) =>
    manager.transaction(...(isolation ? ['SERIALIZABLE'] : []), (tx) => fn(viaTypeOrm(tx))),
})

const { TransactionMode, isolationLevel } = pgPromise.txMode

const viaPgPromise = (p): Library => ({
  insert: (id) => p.none('INSERT INTO notes (id) VALUES ($1)', [id]),
  hit: (id) => p.none('UPDATE notes SET hits = hits + 1 WHERE id = $1', [id]),
  ids: async () => idsOf(await p.any('SELECT id FROM notes')),
  raw: (text) => p.any(text),
  transaction: (fn, isolation) =>
    p.tx({ mode: isolation && new TransactionMode({ tiLevel: isolationLevel[isolation] }) }, (tx) =>
      fn(viaPgPromise(tx)),
    ),
})

const SequelizeNote = sequelize.define(
  'note',
  { id: { type: DataTypes.INTEGER, primaryKey: true }, hits: { type: DataTypes.INTEGER, defaultValue: 0 } },
  { timestamps: false },
)

const viaSequelize = (transaction?, outermost = transaction): Library => ({
  insert: (id) => SequelizeNote.create({ id }, { transaction }),
  hit: (id) => SequelizeNote.increment('hits', { where: { id }, transaction }),
  ids: async () => idsOf(await SequelizeNote.findAll({ transaction })),
  raw: (text) => sequelize.query(text, { type: QueryTypes.SELECT, transaction }),
  transaction: (fn, isolation) =>
    sequelize.transaction(
      // Sequelize gives a savepoint the name of the one around it, unless both are made from the outermost.
      { transaction: outermost, isolationLevel: isolation && Transaction.ISOLATION_LEVELS.SERIALIZABLE },
      (tx) => fn(viaSequelize(tx, outermost)),
    ),
})

async function loadMikroOrm(): Promise<Library> {
  const { raw } = await import('@mikro-orm/postgresql')
  const { Note } = await import('./recipes/entities.js')
  const { mikro } = await import('./recipes/mikro-orm.js')
  const via = (em): Library => ({
    insert: (id) => em().insert(Note, { id }),
    hit: (id) => em().nativeUpdate(Note, { id }, { hits: raw('hits + 1') }),
    ids: async () => idsOf(await em().findAll(Note)),
    raw: (text) => em().execute(text),
    transaction: (fn, isolationLevel) => em().transactional((tx) => fn(via(() => tx)), { isolationLevel }),
  })
  return via(() => mikro.em.fork())
}

export const LIBRARIES: Record<string, Library> = {
  Kysely: viaKysely(kysely),
  'Kysely 0.28': viaKysely(new kysely28.Kysely({ dialect: new kysely28.PostgresDialect({ pool: db.pool }) })),
  Drizzle: viaDrizzle(orm),
  Knex: viaKnex(knex),
  Prisma: viaPrisma(prisma),
  TypeORM: viaTypeOrm(dataSource.manager),
  'pg-promise': viaPgPromise(pgpDb),
  Sequelize: viaSequelize(),
  ...(!before22 && { MikroORM: await loadMikroOrm() }),
}
