import assert from 'node:assert/strict'
import { test } from 'node:test'
import { DeadlineExceeded } from 'pg-ambient'
import { TimeLimit } from '../../src/live/time-limit.js'

test('the limit doubles each time it strikes, stays after another error, and comes down after quick work', async () => {
  const limit = new TimeLimit('job')
  const given: number[] = []
  const attempt = (error?: Error) =>
    limit.apply(async (millis) => {
      given.push(millis)
      if (error) throw error
    })
  const other = new Error('other')
  await assert.rejects(attempt(new DeadlineExceeded('late')), /"job" did not finish within 5000 ms/)
  await assert.rejects(attempt(new DeadlineExceeded('late')), { code: 'DEADLINE_EXCEEDED' })
  await assert.rejects(attempt(other), (error) => error === other)
  await attempt()
  await attempt()
  assert.deepEqual(given, [5000, 10_000, 20_000, 20_000, 5000])
})
