import { DataSource } from 'typeorm'
import { db } from './db.js'
import { Note } from './tables.js'

// Called with `new`, so not an arrow function.
function Pool() {
  return db.pool
}

export const dataSource = new DataSource({ type: 'postgres', driver: { Pool }, entities: [Note] })
await dataSource.initialize()
