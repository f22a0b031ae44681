import assert from 'node:assert/strict'
import { after, describe, test } from 'node:test'
import { deferred } from '../support/wait.js'
import { jobSuite, migrate } from './jobs.js'
import { before22 } from './node-version.js'
import { db } from './recipes/db.js'
import { identityOf } from './recipes/tenant.js'

process.env.NO_LOG_SUCCESS = '1'

describe('graphile-worker', { skip: before22 }, async () => {
  const { runMigrations, runOnce } = await import('graphile-worker')
  const { runner, queueReceipt } = await import('./recipes/graphile-worker.js')
  after(() => runner.stop())
  await migrate('graphile-worker.sql')

  jobSuite(queueReceipt, 'graphile_worker._private_jobs')

  test("a tenant's role cannot add a job without the function", async () => {
    await assert.rejects(
      db.run(() => runner.addJob('receipt', {}), identityOf('a')),
      { code: '42501' },
    )
  })

  test("a worker that is started in a session runs every job with that session's settings", async () => {
    const seen = deferred<unknown>()
    await runner.addJob('misplaced', { tenant: 'b' })
    const misplaced = async () => seen.resolve(await db.one(`SELECT current_setting('app.tenant') AS tenant`))
    await db.run(() => runOnce({ pgPool: db.pool, taskList: { misplaced } }), {
      settings: { 'app.tenant': 'a' },
    })
    assert.deepEqual(await seen.promise, { tenant: 'a' })
  })

  test('its first migration fails inside a transaction', async () => {
    await assert.rejects(db.run(db.transaction(() => runMigrations({ pgPool: db.pool, schema: 'second' }))), {
      code: '25P02',
    })
  })
})
