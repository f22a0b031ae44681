import createKnex from 'knex'
import { db } from './db.js'

export const knex = createKnex({ client: 'pg', connectionPool: db.pool })
