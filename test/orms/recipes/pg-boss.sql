GRANT USAGE ON SCHEMA pgboss TO app_user;
GRANT SELECT ON pgboss.queue TO app_user;
GRANT INSERT, SELECT (id, start_after) ON pgboss.job_common TO app_user;
