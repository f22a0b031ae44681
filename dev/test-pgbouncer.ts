// npm run test:pgbouncer -- [files or folders] [flags of node --test]
// Runs the suites below, or those named, with every Database under test connected through PgBouncer.
import { existsSync } from 'node:fs'
import { startPgBouncer } from './pgbouncer.js'
import { startPostgres } from './postgres.js'
import { run } from './run.js'

const SUITES = [
  'test/atomic',
  'test/borrow/borrow.test.ts',
  'test/session/settings.test.ts',
  'test/session/cancellation.test.ts',
  'test/model',
  'test/pgbouncer',
]

const args = process.argv.slice(2)
const suites = args.some((arg) => existsSync(arg)) ? [] : SUITES

const server = process.env.TEST_DATABASE_URL ? undefined : await startPostgres()
const url = server?.url ?? process.env.TEST_DATABASE_URL!
const bouncer = await startPgBouncer(url)
try {
  // Default options only: the model would otherwise try `prepare` too, which this pooler cannot keep.
  const env = {
    TEST_SEND: 'batch',
    ...process.env,
    TEST_DATABASE_URL: url,
    TEST_POOLER_PORT: String(bouncer.port),
  }
  process.exitCode = await run(process.execPath, ['--import', 'tsx', 'dev/test.ts', ...suites, ...args], env)
} finally {
  await bouncer.stop()
  await server?.stop()
}
