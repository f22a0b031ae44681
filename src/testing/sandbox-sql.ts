import pg from 'pg'
import type { Connection } from '../wire/connection.js'
import { Statement } from '../wire/statement.js'

/** Stands for a transaction's BEGIN. */
export const SAVEPOINT = 'pg_ambient_sandbox'
export const BEGIN = `SAVEPOINT ${SAVEPOINT}`
export const RELEASE = `RELEASE ${SAVEPOINT}`
export const UNDO = `ROLLBACK TO ${SAVEPOINT}; ${RELEASE}`
/** Leaves the transaction failed. */
export const FAIL = `DO $$ BEGIN RAISE 'The sandbox resumes a failed transaction'; END $$`

/**
 * No command puts the constraints back in their declared modes, so all are deferred and then the others are
 * named. One that cannot be named alone stays deferred, and is still checked by the next commit.
 */
const AS_IN_A_NEW_TRANSACTION = `DO $$ DECLARE item text; BEGIN
  SET CONSTRAINTS ALL DEFERRED;
  FOR item IN
    SELECT format('%s.%I', connamespace::regnamespace, conname) FROM pg_catalog.pg_constraint
    WHERE condeferrable GROUP BY connamespace, conname
    HAVING NOT bool_or(condeferred) AND has_schema_privilege(connamespace, 'USAGE')
      AND NOT pg_is_other_temp_schema(connamespace)
  LOOP EXECUTE 'SET CONSTRAINTS ' || item || ' IMMEDIATE'; END LOOP;
  FOREACH item IN ARRAY ARRAY(
    SELECT name FROM pg_catalog.pg_cursors WHERE NOT is_holdable AND name !~ '^(pg_ambient_cursor_|$)'
  ) LOOP EXECUTE format('CLOSE %I', item); END LOOP;
END $$`

/** In the order of restoring: a change of user resets the role. */
const SETTINGS = `SELECT 1, 'session_authorization' AS name, session_user::text AS setting
  UNION ALL SELECT 2, name, setting FROM pg_catalog.pg_settings
    WHERE source = 'session' AND name !~ '^transaction_(isolation|read_only|deferrable)$'
  UNION ALL SELECT 3, 'role', current_setting('role') ORDER BY 1`

/** Runs one statement of ours on `connection`. Rejects if it fails. */
export function execute<Result>(connection: Connection, text: string, values?: unknown[]): Promise<Result> {
  const statement = Statement.control(text, values)
  const result = statement.promise<Result>()
  connection.send([statement], () => statement.settle())
  return result
}

/**
 * The SQL that does for a savepoint what COMMIT does for a transaction: it runs the deferred checks and
 * triggers, closes the cursors, and puts back the settings that `connection` has now.
 */
export async function commitTextFor(connection: Connection): Promise<string> {
  const { rows } = await execute<pg.QueryResult<{ name: string; setting: string }>>(connection, SETTINGS)
  const restore = rows.map(
    ({ name, setting }) =>
      `SELECT set_config(${pg.escapeLiteral(name)}, ${pg.escapeLiteral(setting)}, false)`,
  )
  return ['SET CONSTRAINTS ALL IMMEDIATE', 'RESET ALL', ...restore, AS_IN_A_NEW_TRANSACTION, RELEASE].join(
    '; ',
  )
}
