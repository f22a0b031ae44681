import { setTimeout as sleep } from 'node:timers/promises'
import pg from 'pg'
import { createDatabase } from 'pg-ambient'
import { trackSql, untrackSql, watch } from 'pg-ambient/live'
import postgres from 'postgres'

export interface Setup {
  readonly url: string
  readonly admin: pg.Client
  /** Multiplies every duration and size. Below 1 it makes a smoke test, whose figures mean nothing. */
  readonly scale: number
}

/** One way to hear of the rows that are inserted into `events`. Gives the function that undoes it. */
export type Feed = (setup: Setup, heard: (id: number) => void) => Promise<() => Promise<unknown>>

export const WATCH = '`watch`'
export const NOTIFY = 'A trigger with NOTIFY'

export function watchFeed(prepare: boolean): Feed {
  return async ({ url, admin }, heard) => {
    await admin.query(trackSql(['events']))
    const db = createDatabase(url, { prepare })
    await watch<{ id: number }>(db, ['events'], ({ row }) => heard(row!.id))
    return () => db.end().then(() => admin.query(untrackSql(['events'])))
  }
}

export const FEEDS: Record<string, Feed> = {
  [WATCH]: watchFeed(false),

  async [NOTIFY]({ url, admin }, heard) {
    await admin.query(`
      CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN PERFORM pg_notify('events', row_to_json(NEW)::text); RETURN NULL; END $$;
      CREATE TRIGGER tell AFTER INSERT ON events FOR EACH ROW EXECUTE FUNCTION tell()`)
    const client = new pg.Client(url)
    await client.connect()
    client.on('notification', ({ payload }) => heard((JSON.parse(payload!) as { id: number }).id))
    await client.query('LISTEN events')
    return () => client.end().then(() => admin.query('DROP FUNCTION tell CASCADE'))
  },

  async "postgres.js's `subscribe`"({ url, admin }, heard) {
    await admin.query('CREATE PUBLICATION alltables FOR TABLE events')
    const sql = postgres(url, { publications: 'alltables' })
    await sql.subscribe('insert:events', (row) => heard((row as { id: number }).id))
    return () => sql.end({ timeout: 1 }).then(() => admin.query('DROP PUBLICATION alltables'))
  },
}

/** What writers pay for by themselves: the trigger records each row, and nobody reads it for the time being. */
export const RECORDING_ONLY: Feed = async ({ url, admin }) => {
  await admin.query(trackSql(['events']))
  const db = createDatabase(url)
  // The lease outlasts the subscriber that took it.
  await watch(db, ['events'], () => {})
  await db.end()
  return async () => {
    const { rowCount } = await admin.query(`SELECT FROM pgambient.changes WHERE op = 'I' LIMIT 1`)
    if (rowCount === 0) throw new Error('No change was recorded')
    await admin.query(untrackSql(['events']))
  }
}

export const NO_FEED: Feed = async () => async () => {}

/** Runs `measure` on an empty `events` with this feed on it. */
export async function withFeed<Result>(
  setup: Setup,
  feed: Feed,
  heard: (id: number) => void,
  measure: () => Promise<Result>,
): Promise<Result> {
  await setup.admin.query(`DROP TABLE IF EXISTS events;
    CREATE TABLE events (id integer PRIMARY KEY, body text DEFAULT repeat('x', 100), at timestamptz DEFAULT now())`)
  const undo = await feed(setup, heard)
  try {
    return await measure()
  } finally {
    await undo()
  }
}

export async function until(what: string, done: () => boolean): Promise<void> {
  for (const deadline = performance.now() + 120_000; !done(); await sleep(2)) {
    if (performance.now() > deadline) throw new Error(`Gave up waiting for ${what}`)
  }
}
