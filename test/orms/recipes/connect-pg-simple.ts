import connectPgSimple from 'connect-pg-simple'
import expressSession from 'express-session'
import { db } from './db.js'

const PgStore = connectPgSimple(expressSession)
export const store = new PgStore({ pool: db.pool, pruneSessionInterval: false })

// Started here, outside any request.
setInterval(() => store.pruneSessions((error) => error && console.error(error)), 15 * 60_000).unref()
