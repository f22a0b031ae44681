import { beforeEach } from 'node:test'
import type { Database } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { until } from '../support/wait.js'

/** A database with one table, emptied before each test. A duplicate note fails only at COMMIT. */
export async function notesDatabase() {
  const server = await freshDatabase()
  await server.admin('CREATE TABLE notes (text text UNIQUE DEFERRABLE INITIALLY DEFERRED)')
  beforeEach(() => server.admin('DELETE FROM notes'))

  const write = (db: Database, text = 'note') => db.query('INSERT INTO notes VALUES ($1)', [text])
  const sleepers = () =>
    server.admin(`SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'`)
  return {
    server,
    write,
    async doomCommit(db: Database) {
      await write(db, 'twice')
      await write(db, 'twice')
    },
    stored: async () => (await server.admin('SELECT text FROM notes ORDER BY 1')).map((row) => row.text),
    idle: (db: Database) => until(() => db.stats().inUse === 0),
    untilSleeping: (count: number) => until(async () => (await sleepers()).length === count),
  }
}

export type Notes = Awaited<ReturnType<typeof notesDatabase>>
