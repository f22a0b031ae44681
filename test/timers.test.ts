import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { describe, test } from 'node:test'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { TYPESCRIPT_FLAGS } from './support/child.js'

const program = fileURLToPath(new URL('timers-under-fakes.ts', import.meta.url))

// Fakes stop the test runner's own timers too, and a module is loaded once, so each case is a process.
describe('the timers', { concurrency: true }, () => {
  for (const fakes of ['node:test', 'sinon']) {
    for (const loaded of ['before', 'under']) {
      test(`run in real time, and deadlines in both, when loaded ${loaded} the fakes of ${fakes}`, async () => {
        const args = [...TYPESCRIPT_FLAGS, '--no-warnings', program, fakes, loaded]
        const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 100_000 })
        assert.deepEqual(stdout.trim().split('\n'), ['real while faked', 'deadlines', 'real afterwards'])
      })
    }
  }
})
