// What is stored in the database. It outlives any release, so a change to it needs a new FORMAT.
// The schema is not called pg_ambient because PostgreSQL reserves the prefix pg_.
// The text has no question mark, which some migration tools take for a parameter.

export const FORMAT = 1

/** Row changes, by their letter in `changes.op`. */
export const OPERATIONS = { I: 'insert', U: 'update', D: 'delete', T: 'truncate' } as const

/** Rows of `changes` that say that something went unrecorded, by their letter in `changes.op`. */
export const MARKERS = { a: 'altered', n: 'untracked', w: 'interrupted' } as const

/** The `changes.tracked` of a marker that concerns every table. */
export const EVERY_TABLE = 0

export const CLOCK_MILLIS = `(date_part('epoch', clock_timestamp()) * 1000)::bigint`

const TABLES = `
  CREATE TABLE pgambient.config (
    format integer PRIMARY KEY,
    keep_millis bigint NOT NULL
  );
  INSERT INTO pgambient.config VALUES (${FORMAT}, 3600000);

  CREATE TABLE pgambient.tables (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    relation regclass NOT NULL,
    -- What shape() gave when a poller last looked.
    shape jsonb NOT NULL,
    -- The marker of the last change of columns. Changes with a lower id may not cast back, unless their
    -- transaction was still open in the snapshot that showed the new columns.
    recast_id bigint NOT NULL DEFAULT 0,
    recast_snapshot pg_snapshot
  );

  -- Giving empty pages back would lock the writers out.
  CREATE TABLE pgambient.changes (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
    tracked integer NOT NULL,
    -- The table or partition whose row type the two texts have.
    relation oid,
    op "char" NOT NULL,
    old_row text,
    new_row text
  ) WITH (vacuum_truncate = false, toast.vacuum_truncate = false);
  CREATE INDEX changes_xid ON pgambient.changes (xid);

  -- When recording stops, in milliseconds since 1970. Writers read a sequence without any conflict.
  CREATE SEQUENCE pgambient.lease;

  -- An epoch is a stretch of unbroken recording. A crash or a failover empties this table, and so ends it.
  CREATE UNLOGGED TABLE pgambient.epoch (
    id text NOT NULL,
    written_by xid8 NOT NULL DEFAULT pg_current_xact_id(),
    -- The lease as last committed. The sequence is never behind it.
    expires bigint NOT NULL,
    -- The changes of every transaction that is visible in this snapshot may have been deleted.
    pruned pg_snapshot NOT NULL
  );
  -- A row that was restored from a dump has another xmin, and its transaction ids mean nothing here.
  CREATE VIEW pgambient.current_epoch AS
    SELECT id, expires, pruned FROM pgambient.epoch WHERE xmin = written_by::xid;

  CREATE UNLOGGED TABLE pgambient.checkpoints (taken bigint NOT NULL, snapshot pg_snapshot NOT NULL);

  -- The files that a recorded TRUNCATE left, which tell it from the unrecorded TRUNCATE of a partition.
  CREATE UNLOGGED TABLE pgambient.truncations (
    xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
    tracked integer NOT NULL,
    files jsonb NOT NULL
  ) WITH (vacuum_truncate = false, toast.vacuum_truncate = false);`

const AS_OWNER = 'LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp'

/** The clock is the transaction's start, so it is read before the lease. `renew` relies on that order. */
const LEASE_LASTS = `pg_sequence_last_value('pgambient.lease') > date_part('epoch', now()) * 1000`

/** The settings make a row's text cast back to the same values, whatever the writer's session has set. */
const RECORD = `
  CREATE FUNCTION pgambient.record_row() RETURNS trigger ${AS_OWNER}
  SET DateStyle = 'ISO' SET IntervalStyle = 'iso_8601' SET extra_float_digits = 1 AS $fn$
  BEGIN
    IF ${LEASE_LASTS} THEN
      INSERT INTO pgambient.changes (tracked, relation, op, old_row, new_row)
      VALUES (TG_ARGV[0]::integer, TG_RELID, TG_OP::"char", textin(record_out(OLD)), textin(record_out(NEW)));
    END IF;
    RETURN NULL;
  END $fn$;

  CREATE FUNCTION pgambient.record_truncate() RETURNS trigger ${AS_OWNER} AS $fn$
  BEGIN
    IF ${LEASE_LASTS} THEN
      INSERT INTO pgambient.changes (tracked, relation, op) VALUES (TG_ARGV[0]::integer, TG_RELID, 'T');
      INSERT INTO pgambient.truncations (tracked, files)
      VALUES (TG_ARGV[0]::integer, pgambient.shape(TG_ARGV[0]::integer, TG_RELID) -> 'files');
    END IF;
    RETURN NULL;
  END $fn$;`

/**
 * All that the catalog says of a table that bears on its changes. It takes no lock on the table. A catalog
 * row's xmin shows that the row was touched, even if it was then put back as it was.
 */
const SHAPE = `
  CREATE FUNCTION pgambient.shape(tracked integer, root oid) RETURNS jsonb LANGUAGE plpgsql STABLE
  SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $fn$
  BEGIN
    RETURN (
      WITH RECURSIVE tree (member, link) AS (
        SELECT root, ''
        UNION ALL
        SELECT child.* FROM tree, LATERAL (
          SELECT inhrelid, xmin::text FROM pg_inherits WHERE inhparent = member OFFSET 0) child
      )
      SELECT jsonb_build_object(
        'name', root::regclass::text, 'recording', coalesce(recording, false), 'partitioned', partitioned,
        'members', members, 'widths', widths, 'files', files, 'types', types, 'names', names, 'touched', touched)
      FROM (
        SELECT
          bool_and(enabled = CASE WHEN member = root THEN 2 WHEN relispartition THEN 1 ELSE 0 END) AS recording,
          bool_or(relkind = 'p') AS partitioned,
          jsonb_object_agg(member, concat(link, '/', triggers)) AS members,
          coalesce(jsonb_object_agg(member, relnatts), '{}') AS widths,
          jsonb_object_agg(member, relfilenode) AS files
        FROM tree,
          LATERAL (SELECT relkind, relispartition, relnatts, relfilenode FROM pg_class WHERE oid = member OFFSET 0) c,
          LATERAL (
            SELECT count(*) FILTER (WHERE tgenabled = 'A') AS enabled, string_agg(xmin::text, ',' ORDER BY tgname) AS triggers
            FROM pg_trigger WHERE tgrelid = member AND tgname IN ('pgambient_' || tracked, 'pgambient_truncate')
              AND (member = root OR tgname <> 'pgambient_truncate')) t
      ) relations, (
        SELECT
          string_agg(concat(atttypid, '/', atttypmod), ',' ORDER BY attnum) AS types,
          jsonb_agg(attname ORDER BY attnum) AS names,
          string_agg(xmin::text, ',' ORDER BY attnum) AS touched
        FROM pg_attribute WHERE attrelid = root AND attnum > 0
      ) columns
    );
  END $fn$;`

/** Stores a table's present shape. If rows may have changed with it, unseen by the triggers, it leaves a marker. */
const NOTE_SHAPE = `
  CREATE FUNCTION pgambient.note_shape(table_id integer) RETURNS void ${AS_OWNER} AS $fn$
  DECLARE
    root oid; was jsonb; present jsonb; seen pg_snapshot; recast boolean; rewritten boolean; marker bigint;
  BEGIN
    SELECT relation, shape INTO root, was FROM pgambient.tables WHERE id = table_id FOR UPDATE;
    IF NOT FOUND THEN RETURN; END IF;
    SELECT pgambient.shape(table_id, root), pg_current_snapshot() INTO present, seen;
    IF present = was THEN RETURN; END IF;

    recast := present -> 'types' <> was -> 'types' OR EXISTS (
      SELECT FROM jsonb_each(present -> 'widths') WHERE was -> 'widths' -> key <> value);
    -- New files alone are a VACUUM FULL or a recorded TRUNCATE, unless they are a partition's.
    rewritten := present -> 'files' <> was -> 'files'
      AND (present -> 'partitioned' = 'true' OR present -> 'touched' <> was -> 'touched')
      AND NOT EXISTS (SELECT FROM pgambient.truncations WHERE tracked = table_id AND files = present -> 'files');
    IF recast OR rewritten OR present - 'files' - 'touched' <> was - 'files' - 'touched' THEN
      INSERT INTO pgambient.changes (tracked, op) VALUES (table_id, 'a') RETURNING id INTO marker;
    END IF;
    UPDATE pgambient.tables SET shape = present WHERE id = table_id;
    UPDATE pgambient.tables SET recast_id = marker, recast_snapshot = seen WHERE id = table_id AND recast;
  END $fn$;`

/**
 * Extends the lease. If it had lapsed, this begins a new epoch, and marks the open transactions that have
 * read the lease: they may have skipped a change. Such a marker bears the writer's own transaction id, so
 * readers meet it at the moment when that writer ends.
 */
const RENEW = `
  CREATE FUNCTION pgambient.renew() RETURNS void ${AS_OWNER} AS $fn$
  DECLARE
    keep bigint := (SELECT keep_millis FROM pgambient.config);
    own bigint := pg_current_xact_id()::text::bigint;
    was bigint; clock bigint; horizon pg_snapshot;
  BEGIN
    LOCK pgambient.epoch IN EXCLUSIVE MODE;
    was := (SELECT expires FROM pgambient.current_epoch);
    clock := ${CLOCK_MILLIS};
    PERFORM setval('pgambient.lease', greatest(clock + keep, was));

    -- The clock is read again, since the old lease must have lasted until the new one was set.
    IF was > ${CLOCK_MILLIS} THEN
      INSERT INTO pgambient.checkpoints VALUES (clock, pg_current_snapshot());
      WITH expired AS (DELETE FROM pgambient.checkpoints WHERE taken <= clock - keep RETURNING *)
      SELECT snapshot INTO horizon FROM expired ORDER BY taken DESC LIMIT 1;
      UPDATE pgambient.epoch SET written_by = DEFAULT, expires = clock + keep, pruned = coalesce(horizon, pruned);
      RETURN;
    END IF;

    DELETE FROM pgambient.epoch;
    DELETE FROM pgambient.checkpoints;
    -- Rows of transactions that have not ended are earlier markers, or came from another server in a dump.
    DELETE FROM pgambient.changes
    WHERE xid >= pg_snapshot_xmin(pg_current_snapshot()) AND NOT pg_visible_in_snapshot(xid, pg_current_snapshot());
    -- pg_locks has 32-bit ids, which age() measures from our own. A transaction's lowest is its top level's.
    WITH locks AS MATERIALIZED (SELECT * FROM pg_locks WHERE granted AND pid IS DISTINCT FROM pg_backend_pid())
    INSERT INTO pgambient.changes (xid, tracked, op)
    SELECT min(own - age(transactionid))::text::xid8, ${EVERY_TABLE}, 'w' FROM locks
    WHERE locktype = 'transactionid' AND mode = 'ExclusiveLock' AND virtualtransaction IN (
      SELECT virtualtransaction FROM locks WHERE relation = 'pgambient.lease'::regclass
        AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))
    GROUP BY virtualtransaction;
    INSERT INTO pgambient.epoch (id, expires, pruned)
    VALUES (right(replace(gen_random_uuid()::text, '-', ''), 12), clock + keep, pg_current_snapshot());
  END $fn$;`

/** Deletes one batch of old changes. Gives the transaction id to go on from, or NULL when none are left. */
const PRUNE = `
  CREATE FUNCTION pgambient.prune(start xid8) RETURNS xid8 ${AS_OWNER} SET enable_seqscan = off SET jit = off AS $fn$
  DECLARE
    horizon pg_snapshot := (SELECT pruned FROM pgambient.current_epoch);
    reached xid8;
  BEGIN
    DELETE FROM pgambient.truncations WHERE pg_visible_in_snapshot(xid, horizon);
    WITH deleted AS (
      DELETE FROM pgambient.changes WHERE id = ANY (ARRAY(
        SELECT id FROM pgambient.changes
        WHERE xid >= start AND xid < pg_snapshot_xmax(horizon) AND pg_visible_in_snapshot(xid, horizon)
        ORDER BY xid LIMIT 10000 FOR UPDATE SKIP LOCKED))
      RETURNING xid)
    SELECT xid INTO reached FROM deleted ORDER BY xid DESC LIMIT 1;
    RETURN reached;
  END $fn$;`

export const READ_TABLES = 'pgambient.config, pgambient.tables, pgambient.changes, pgambient.current_epoch'
export const READ_FUNCTIONS = 'pgambient.shape, pgambient.note_shape, pgambient.renew, pgambient.prune'
const FUNCTIONS = `${READ_FUNCTIONS}, pgambient.record_row, pgambient.record_truncate`

/** Functions are everyone's to run at first, and ALTER DEFAULT PRIVILEGES may have given any role the rest. */
const REVOKE_ALL = `
  FOR grantee IN
    SELECT 'PUBLIC' UNION
    SELECT acl.grantee::regrole::text FROM pg_catalog.pg_default_acl, pg_catalog.aclexplode(defaclacl) acl
    WHERE acl.grantee <> 0 AND pg_catalog.pg_get_userbyid(acl.grantee) <> current_user
  LOOP
    EXECUTE 'REVOKE ALL ON SCHEMA pgambient FROM ' || grantee;
    EXECUTE 'REVOKE ALL ON ALL TABLES IN SCHEMA pgambient FROM ' || grantee;
    EXECUTE 'REVOKE ALL ON ALL SEQUENCES IN SCHEMA pgambient FROM ' || grantee;
    EXECUTE 'REVOKE ALL ON ALL FUNCTIONS IN SCHEMA pgambient FROM ' || grantee;
  END LOOP;`

/** PL/pgSQL that makes all of it. It needs a text variable `grantee`. */
export const INSTALL = [TABLES, SHAPE, RECORD, NOTE_SHAPE, RENEW, PRUNE, REVOKE_ALL].join('\n')

/** Without CASCADE, so that it fails rather than take along something that a user has built on it. */
export const UNINSTALL = `
  DROP FUNCTION ${FUNCTIONS};
  DROP VIEW pgambient.current_epoch;
  DROP TABLE pgambient.config, pgambient.tables, pgambient.changes, pgambient.epoch, pgambient.checkpoints,
    pgambient.truncations;
  DROP SEQUENCE pgambient.lease;
  DROP SCHEMA pgambient;`
