CREATE FUNCTION add_job(task text, payload json) RETURNS bigint
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$ SELECT id FROM graphile_worker.add_job(task, payload) $$;

REVOKE EXECUTE ON FUNCTION add_job FROM PUBLIC;
GRANT EXECUTE ON FUNCTION add_job TO app_user;
