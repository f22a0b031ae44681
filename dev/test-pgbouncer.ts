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
  'test/session/lock-cycles.test.ts',
  'test/tenants',
  'test/live',
  'test/model',
  'test/faults',
  'test/pgbouncer',
]
/** These run a second time, with `shareReads`. */
const SUITES_WITH_SHARED_READS = ['test/tenants', 'test/model', 'test/faults']

const args = process.argv.slice(2)
const named = args.some((arg) => existsSync(arg))
const { TEST_SEND } = process.env
// The model and the faults would otherwise try `prepare` too, which this pooler cannot keep.
const runs = [{ send: TEST_SEND || 'batch', suites: named ? [] : SUITES }]
if (!named && !TEST_SEND) runs.push({ send: 'share', suites: SUITES_WITH_SHARED_READS })

const server = process.env.TEST_DATABASE_URL ? undefined : await startPostgres()
const url = server?.url ?? process.env.TEST_DATABASE_URL!
const bouncer = await startPgBouncer(url)
try {
  for (const { send, suites } of runs) {
    const env = {
      ...process.env,
      TEST_SEND: send,
      TEST_DATABASE_URL: url,
      TEST_POOLER_PORT: String(bouncer.port),
    }
    const code = await run(process.execPath, ['--import', 'tsx', 'dev/test.ts', ...suites, ...args], env)
    process.exitCode ||= code
  }
} finally {
  await bouncer.stop()
  await server?.stop()
}
