// What the programs' statements do on the server.
import type { Call } from './history.js'
import type { Cursor, Statement } from './programs.js'

// A serializable transaction keeps its list of marks in a setting, which savepoints undo as they do rows.
// Were it to read the table, PostgreSQL would find conflicts that the program did not ask for.
export const SCHEMA = `
  CREATE UNLOGGED TABLE marks (id int, fails text, code text, xid xid8 DEFAULT pg_current_xact_id());
  CREATE INDEX ON marks (xid);
  CREATE UNLOGGED TABLE contended AS SELECT 0 AS n;

  CREATE FUNCTION look(id int, fails boolean) RETURNS json STABLE LANGUAGE plpgsql AS $$
  DECLARE
    isolation text := current_setting('transaction_isolation');
    sees int[];
  BEGIN
    IF fails THEN RAISE 'statement_%', id; END IF;
    IF isolation = 'serializable' THEN
      sees := array(SELECT unnest(string_to_array(trim(current_setting('model.marks', true)), ' '))::int ORDER BY 1);
    ELSE
      sees := array(SELECT m.id FROM marks m WHERE xid = pg_current_xact_id_if_assigned() ORDER BY 1);
    END IF;
    RETURN json_build_object(
      'id', id,
      'tenant', coalesce(current_setting('app.tenant', true), ''),
      'isolation', isolation,
      'readOnly', current_setting('transaction_read_only')::boolean,
      'sees', sees);
  END $$;

  CREATE FUNCTION mark(id int, fails text, code text, form text) RETURNS json LANGUAGE plpgsql AS $$ BEGIN
    IF form = 'locking' THEN UPDATE contended SET n = n + 1; END IF;
    INSERT INTO marks VALUES (id, fails, code);
    PERFORM set_config('model.marks', concat(current_setting('model.marks', true), ' ', id), true);
    IF form = 'slow' THEN PERFORM pg_sleep(0.002); END IF;
    IF fails = 'when run' THEN RAISE 'statement_%', id USING ERRCODE = code; END IF;
    RETURN look(id, false);
  END $$;

  CREATE FUNCTION hidden_mark(id int, fails text, code text) RETURNS json STABLE LANGUAGE plpgsql
    AS $$ BEGIN RETURN mark(id, fails, code, ''); END $$;

  CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql
    AS $$ BEGIN RAISE 'statement_%', NEW.id USING ERRCODE = NEW.code; END $$;
  CREATE CONSTRAINT TRIGGER refuse AFTER INSERT ON marks INITIALLY DEFERRED
    FOR EACH ROW WHEN (NEW.fails = 'at commit') EXECUTE FUNCTION refuse()`

export function statementSql(form: Statement['form'], { id, fails, conflicts }: Call): [string, unknown[]?] {
  const code = conflicts ? ['40001', '40P01'][id % 2] : 'P0001'
  const before = form === 'string' ? `SELECT mark(${-id}, '', '', ''); ` : ''
  if (fails === 'when parsed')
    return form === 'values' ? [`statement_${id} $1`, [id]] : [`${before}statement_${id}`]
  if (form === 'read') return ['SELECT look($1, $2) AS answer', [id, fails === 'when run']]
  if (form === 'text' || form === 'string')
    return [`${before}SELECT mark(${id}, '${fails}', '${code}', '') AS answer`]
  // A text is taken for a read only until it has been found out, so there are several.
  if (form === 'hidden')
    return [`SELECT hidden_mark($1, $2, $3) AS answer, ${id % 8}`, [id, String(fails), code]]
  return ['SELECT mark($1, $2, $3, $4) AS answer', [id, String(fails), code, form]]
}

export function cursorSql({ length, failsAt = 0 }: Cursor, { id }: Call) {
  const text = 'SELECT n, look($1, n = $2) AS answer FROM generate_series(1, $3::int) AS n'
  return { text, values: [id, failsAt, length] }
}
