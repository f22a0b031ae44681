import { sql } from 'pg-ambient'
import { trackSql } from 'pg-ambient/live'
import { db } from './db.js'

export const SCHEMA = 'ambient_bank'

const TABLES = `
  CREATE TABLE accounts (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name text NOT NULL UNIQUE,
    cents bigint NOT NULL DEFAULT 0 CHECK (cents >= 0),
    points integer NOT NULL DEFAULT 0
  );
  CREATE TABLE transfers (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    key text NOT NULL UNIQUE,
    from_id integer NOT NULL REFERENCES accounts,
    to_id integer NOT NULL REFERENCES accounts,
    cents bigint NOT NULL CHECK (cents > 0),
    memo text NOT NULL,
    promo text,
    client text DEFAULT current_setting('bank.client', true),
    made_at timestamptz NOT NULL DEFAULT now()
  );
  CREATE INDEX ON transfers (from_id, id);
  CREATE INDEX ON transfers (to_id, id);
  CREATE INDEX ON transfers (made_at);
  CREATE TABLE promos (code text PRIMARY KEY);
  CREATE TABLE claims (
    account_id integer REFERENCES accounts,
    promo text REFERENCES promos,
    PRIMARY KEY (account_id, promo)
  );

  INSERT INTO promos VALUES ('WELCOME');
  INSERT INTO accounts (name, cents)
  SELECT unnest(ARRAY['checking', 'savings', 'payroll', 'rent', 'travel', 'taxes']), 100000`

const createTables = db.transaction(
  async () => {
    // Processes that start together take turns. The lock ends with the transaction, as PgBouncer needs.
    await db.query(sql`SELECT pg_advisory_xact_lock(hashtext(${SCHEMA}))`)
    const done = await db.oneOrNone(
      sql`SELECT FROM pg_tables WHERE schemaname = ${SCHEMA} AND tablename = 'transfers'`,
    )
    if (!done) {
      await db.query(sql`CREATE SCHEMA IF NOT EXISTS ${sql.identifier(SCHEMA)}`)
      await db.query(TABLES)
    }
    await db.query(trackSql(['accounts']))
  },
  // Whoever waited for the lock must see what its holder committed.
  { isolation: 'read committed' },
)

/** Creates the bank the first time. After that it changes nothing. */
export function setUp(): Promise<void> {
  return db.run(createTables, { name: 'set-up', settings: { search_path: SCHEMA } })
}
