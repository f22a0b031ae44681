import pg from 'pg'
import { checkOptions } from '../options.js'
import { MAX_NAME_BYTES } from '../query/sql.js'
import { FORMAT, INSTALL, READ_FUNCTIONS, READ_TABLES, UNINSTALL } from './schema.js'
import { quoteTables } from './table-names.js'

export interface TrackOptions {
  /** The login role that subscribes. It can read every tenant's changes. Not needed for the schema's owner. */
  reader?: string | undefined
  /** How long changes are kept, for all tables of the database. Default: as it is, at first one hour. */
  keepMillis?: number | undefined
}

const MIN_KEEP_MILLIS = 100

const trackRules = {
  reader: {
    expected: "one role's name",
    // GRANT reads "public" as every role, even in quotes.
    accepts: (value: unknown) =>
      typeof value === 'string' &&
      /^(?!public$)[^\0]+$/.test(value) &&
      Buffer.byteLength(value) <= MAX_NAME_BYTES,
  },
  keepMillis: {
    expected: `a whole number of milliseconds, ${MIN_KEEP_MILLIS} or more`,
    accepts: (value: unknown) => Number.isSafeInteger(value) && (value as number) >= MIN_KEEP_MILLIS,
  },
}

const INSTALLED = `EXISTS (
    SELECT FROM pg_catalog.pg_tables WHERE schemaname = 'pgambient' AND tablename = 'config')`

const CHECK_FORMAT = `
  IF (SELECT format FROM pgambient.config) <> ${FORMAT} THEN
    RAISE 'The schema pgambient has format %, and this release of pg-ambient knows format ${FORMAT}',
      (SELECT format FROM pgambient.config);
  END IF;`

/** Forgets the tables that were dropped or named. The marker tells their subscribers. */
const forget = (condition: string): string => `
  FOR table_id IN DELETE FROM pgambient.tables WHERE ${condition} RETURNING id LOOP
    DELETE FROM pgambient.changes WHERE tracked = table_id;
    INSERT INTO pgambient.changes (tracked, op) VALUES (table_id, 'n');
  END LOOP;`

const FORGET_DROPPED = forget('NOT EXISTS (SELECT FROM pg_catalog.pg_class WHERE oid = relation)')

/** A table that is tracked already is not locked or touched, so its subscribers notice nothing. */
const TRACK_ONE = `
    target := given::regclass;
    SELECT * INTO class FROM pg_catalog.pg_class WHERE oid = target;
    IF class.relkind NOT IN ('r', 'p') OR class.relpersistence = 't' OR class.relnamespace = 'pgambient'::regnamespace THEN
      RAISE 'trackSql: % is not an ordinary or partitioned table of the application', target USING ERRCODE = 'wrong_object_type';
    END IF;
    table_id := (SELECT id FROM pgambient.tables WHERE relation = target);
    CONTINUE WHEN table_id IS NOT NULL AND pgambient.shape(table_id, target) -> 'recording' = 'true';
    IF table_id IS NULL THEN
      INSERT INTO pgambient.tables (relation, shape) VALUES (target, '{}') RETURNING id INTO table_id;
    END IF;
    -- Whoever adds a partition copies the row trigger to it, and needs this right for that.
    IF class.relkind = 'p' THEN
      EXECUTE format('GRANT EXECUTE ON FUNCTION pgambient.record_row TO %s', class.relowner::regrole);
    END IF;
    EXECUTE format('CREATE OR REPLACE TRIGGER pgambient_%s AFTER INSERT OR UPDATE OR DELETE ON %s '
      'FOR EACH ROW EXECUTE FUNCTION pgambient.record_row(%s)', table_id, target, table_id);
    EXECUTE format('CREATE OR REPLACE TRIGGER pgambient_truncate AFTER TRUNCATE ON %s '
      'EXECUTE FUNCTION pgambient.record_truncate(%s)', target, table_id);
    EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER pgambient_%s, ENABLE ALWAYS TRIGGER pgambient_truncate',
      target, table_id);
    INSERT INTO pgambient.changes (tracked, op) VALUES (table_id, 'n') RETURNING id INTO marker;
    UPDATE pgambient.tables SET shape = pgambient.shape(id, relation), recast_id = marker, recast_snapshot = NULL
    WHERE id = table_id;`

/**
 * Members of pg_read_all_data need no grant, and only row-level security holds them back. It is left off
 * until a tracked table has it, because it would stop a backup that is made by such a role.
 */
const PROTECT = `
  IF EXISTS (SELECT FROM pgambient.tables JOIN pg_catalog.pg_class ON oid = relation WHERE relrowsecurity)
    AND NOT (SELECT relrowsecurity FROM pg_catalog.pg_class WHERE oid = 'pgambient.changes'::regclass) THEN
    ALTER TABLE pgambient.changes ENABLE ROW LEVEL SECURITY;
  END IF;`

const grantTo = (reader: string): string => `
  grantee := quote_ident(${pg.escapeLiteral(reader)});
  IF NOT EXISTS (SELECT FROM pg_catalog.pg_policy
      WHERE polrelid = 'pgambient.changes'::regclass AND grantee::regrole = ANY (polroles)) THEN
    EXECUTE format('CREATE POLICY %s ON pgambient.changes FOR SELECT TO %s USING (true)', grantee, grantee);
  END IF;
  EXECUTE 'GRANT USAGE ON SCHEMA pgambient TO ' || grantee;
  EXECUTE 'GRANT SELECT ON ${READ_TABLES} TO ' || grantee;
  EXECUTE 'GRANT EXECUTE ON FUNCTION ${READ_FUNCTIONS} TO ' || grantee;`

const MOST_ATTEMPTS = 5

/**
 * One statement, so that it is atomic in any migration tool. Processes that start together take turns.
 * Subscribers lock the same tables in several orders, so steps that lose a deadlock are undone and run again.
 */
function block(names: string[], steps: string): string {
  const body = `
DECLARE
  names text[] := ARRAY[${names.map(pg.escapeLiteral).join(', ')}];
  given text; target regclass; class record; table_id integer; marker bigint; grantee text;
BEGIN
  PERFORM pg_catalog.pg_advisory_xact_lock(pg_catalog.hashtext('pgambient'), 0);
  FOR attempt IN 1..${MOST_ATTEMPTS} LOOP BEGIN${steps}
  RETURN;
  EXCEPTION WHEN deadlock_detected THEN
    IF attempt = ${MOST_ATTEMPTS} THEN RAISE; END IF;
  END; END LOOP;
END
`
  let quote = '$pgambient$'
  while (body.includes(quote)) quote = `${quote.slice(0, -1)}_$`
  return `DO ${quote}${body}${quote};\n`
}

/**
 * The SQL that makes `tables` record their changes, for a migration. It is safe to run twice.
 *
 * @example
 * await migrate(trackSql(['orders', 'shop.items'], { reader: 'app' }))
 */
export function trackSql(tables: readonly string[], options?: TrackOptions): string {
  const names = quoteTables('trackSql', tables)
  checkOptions('trackSql', options, trackRules)
  const { reader, keepMillis } = options ?? {}
  const setKeep = `
  UPDATE pgambient.config SET keep_millis = ${keepMillis} WHERE keep_millis <> ${keepMillis};`
  return block(
    names,
    `
  IF NOT ${INSTALLED} THEN
  IF to_regnamespace('pgambient') IS NULL THEN CREATE SCHEMA pgambient; END IF;
${INSTALL}
  END IF;
${CHECK_FORMAT}${FORGET_DROPPED}
  FOREACH given IN ARRAY names LOOP${TRACK_ONE}
  END LOOP;
${PROTECT}${reader === undefined ? '' : grantTo(reader)}${keepMillis === undefined ? '' : setKeep}`,
  )
}

/** The SQL that undoes `trackSql`. With the last tracked table, the schema `pgambient` goes too. */
export function untrackSql(tables: readonly string[]): string {
  return block(
    quoteTables('untrackSql', tables),
    `
  IF NOT ${INSTALLED} THEN RETURN; END IF;
${CHECK_FORMAT}${FORGET_DROPPED}
  FOREACH given IN ARRAY names LOOP
    target := to_regclass(given);
    table_id := (SELECT id FROM pgambient.tables WHERE relation = target);
    CONTINUE WHEN table_id IS NULL;
    EXECUTE format('DROP TRIGGER IF EXISTS pgambient_%s ON %s', table_id, target);
    EXECUTE format('DROP TRIGGER IF EXISTS pgambient_truncate ON %s', target);
  END LOOP;${forget('relation IN (SELECT to_regclass(name) FROM unnest(names) name)')}
  IF NOT EXISTS (SELECT FROM pgambient.tables) THEN${UNINSTALL}
  END IF;`,
  )
}
