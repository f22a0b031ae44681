import assert from 'node:assert/strict'
import { after, describe, test } from 'node:test'
import { deferred } from '../support/wait.js'
import { jobSuite, migrate } from './jobs.js'
import { before22 } from './node-version.js'
import { db } from './recipes/db.js'

describe('pg-boss', { skip: before22 }, async () => {
  const { boss, queueReceipt } = await import('./recipes/pg-boss.js')
  after(() => boss.stop())
  await migrate('pg-boss.sql')

  jobSuite(queueReceipt, 'pgboss.job_common')

  test("a worker that is started in a session runs every job with that session's settings", async () => {
    const seen = deferred<unknown>()
    await boss.createQueue('misplaced')
    await boss.send('misplaced', { tenant: 'b' })
    const handler = async () => seen.resolve(await db.one(`SELECT current_setting('app.tenant') AS tenant`))
    await db.run(() => boss.work('misplaced', handler), { settings: { 'app.tenant': 'a' } })
    assert.deepEqual(await seen.promise, { tenant: 'a' })
  })

  test('createQueue leaves its timeouts set in the transaction around it', async () => {
    const shown = await db.run(
      db.transaction(() => boss.createQueue('late').then(() => db.one('SHOW lock_timeout'))),
    )
    assert.deepEqual(shown, { lock_timeout: '30s' })
  })
})
