import { Kysely, PostgresDialect } from 'kysely'
import { db } from './db.js'
import type { Tables } from './tables.js'

export const kysely = new Kysely<Tables>({ dialect: new PostgresDialect({ pool: db.pool }) })
