import { createPostgreSqlTypeParsers, MikroORM } from '@mikro-orm/postgresql'
import { PostgresDialect } from 'kysely'
import pg from 'pg'
import Cursor from 'pg-cursor'
import { db } from './db.js'
import { Note } from './entities.js'

// MikroORM wants dates, timestamps and intervals as strings. Given anything else, it misreads them in silence.
const TEXT_ARRAY: number = 1009
const parsers = Object.entries(createPostgreSqlTypeParsers(pg.types.getTypeParser(TEXT_ARRAY)))

const pool = {
  options: {},
  async connect() {
    const client = await db.pool.connect()
    for (const [oid, parse] of parsers) client.setTypeParser(Number(oid), parse)
    return client
  },
  async end() {},
}

export const mikro = await MikroORM.init({
  entities: [Note],
  dbName: 'unused', // It must be given, but `db` decides where to connect.
  driverOptions: new PostgresDialect({ pool, cursor: Cursor }),
})
