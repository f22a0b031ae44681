import pgPromise from 'pg-promise'
import { db } from './db.js'

// Called with `new`, so not an arrow function.
function Pool() {
  return db.pool
}

const pgp = pgPromise()
Object.assign(pgp, { pg: { ...pgp.pg, Pool } })

export const pgpDb = pgp({})
