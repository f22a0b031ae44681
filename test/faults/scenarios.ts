import type { Database } from 'pg-ambient'

export const SCHEMA = `
  CREATE UNLOGGED TABLE notes (trial text, note text, tenant text DEFAULT current_setting('app.tenant', true));
  CREATE INDEX ON notes (trial)`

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
  settings?: Record<string, string>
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
          await client.query('COMMIT').catch(() => {})
          client.release()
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
