import type { Database } from 'pg-ambient'

export const SCHEMA = `
  CREATE UNLOGGED TABLE notes (trial text, note text, tenant text DEFAULT coalesce(current_setting('app.tenant', true), ''));
  CREATE INDEX ON notes (trial);

  -- A trial whose name ends in "/first" is held up at the note "first", and in "/COMMIT" as it commits.
  CREATE FUNCTION hang() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(60); RETURN NEW; END';
  CREATE TRIGGER at_note BEFORE INSERT ON notes
    FOR EACH ROW WHEN (NEW.trial LIKE '%/' || NEW.note) EXECUTE FUNCTION hang();
  CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON notes INITIALLY DEFERRED
    FOR EACH ROW WHEN (NEW.trial LIKE '%/COMMIT') EXECUTE FUNCTION hang()`

/** What a scenario works with. Every statement has a text of its own, so that the proxy can count it. */
export interface Tools {
  db: Database
  signal: AbortSignal
  write(
    note: string,
    through?: { query(text: string, values: unknown[]): Promise<unknown> },
  ): Promise<unknown>
  /** Registers a hook of each kind on the current scope. */
  hooks(name: string): void
}

export interface Scenario {
  name: string
  /** Whether a rejection means that nothing was stored, once the last flight has been sent. */
  lone?: true
  /** Whether the server sends it dozens of messages. */
  long?: true
  settings?: Record<string, string>
  /** May give `{ without }`: the notes that it was told had been undone, and carried on without. */
  run(tools: Tools): Promise<unknown>
  /** What is stored, and which hooks run, if it commits. */
  notes: string[]
  hooks: string[]
  /** What its function throws, if it never commits. */
  throws?: Error
}

const settings = { 'app.tenant': 'tenant-a' }
const changedMind = new Error('changed its mind')

export const SCENARIOS: Scenario[] = [
  {
    name: 'a nested transaction with settings, a failed atomic and a batch',
    long: true,
    settings,
    run: ({ db, signal, write, hooks }) =>
      db.runTransaction(
        async () => {
          hooks('outer')
          await write('first')
          await db.runAtomic(async () => {
            hooks('kept')
            await db.runAtomic(() => write('deep'))
            // It cannot tell a lost link from the failure that it expects, and carries on after either.
            await db
              .runAtomic(async () => {
                hooks('undone')
                await write('undone')
                await db.query('SELECT 1 / 0')
              })
              .catch(() => {})
          })
          await Promise.all(['one', 'two', 'three'].map((note) => write(note)))
        },
        { retry: 2, signal },
      ),
    notes: ['first', 'deep', 'one', 'two', 'three'],
    hooks: ['outer committed', 'kept committed', 'undone rolled back'],
  },
  {
    name: 'a transaction that throws',
    run: ({ db, signal, write, hooks }) =>
      db.runTransaction(
        async () => {
          hooks('outer')
          await db.runAtomic(() => write('first'))
          throw changedMind
        },
        { retry: 2, signal },
      ),
    notes: [],
    hooks: [],
    throws: changedMind,
  },
  {
    name: "a transaction that swallows the errors of its statement and of a pool client's own BEGIN",
    run: ({ db, signal, write, hooks }) =>
      db.runTransaction(
        async () => {
          hooks('outer')
          await write('first').catch(() => {})
          const client = await db.pool.connect()
          await client.query('BEGIN').catch(() => {})
          await write('own', client).catch(() => {})
          const commit = await client.query('COMMIT').catch(() => {})
          client.release()
          return { without: commit?.command === 'COMMIT' ? [] : ['own'] }
        },
        { signal },
      ),
    notes: ['first', 'own'],
    hooks: ['outer committed'],
  },
  { name: 'a lone statement', lone: true, run: ({ write }) => write('alone'), notes: ['alone'], hooks: [] },
  {
    name: 'a lone statement with settings',
    lone: true,
    settings,
    run: ({ write }) => write('alone'),
    notes: ['alone'],
    hooks: [],
  },
]

/** An error among a cursor's rows must never pass for their end. */
export const CURSOR_SCENARIO: Scenario = {
  name: 'a serializable transaction that writes as it reads a cursor',
  long: true,
  run: ({ db, signal, write, hooks }) =>
    db.runTransaction(
      async () => {
        hooks('outer')
        const rows = db.cursor(`VALUES ('left'), ('right')`, { batchSize: 2 })
        for await (const { column1 } of rows) await write(column1)
      },
      { isolation: 'serializable', signal },
    ),
  notes: ['left', 'right'],
  hooks: ['outer committed'],
}
