import assert from 'node:assert/strict'
import { test } from 'node:test'
import { needsOrms, PAGES, samplesOf } from './markdown.js'
import { typeCheck } from './type-check.js'

test('every TypeScript sample in the manual compiles', () => {
  const samples = PAGES.flatMap(samplesOf).filter((sample) => !needsOrms(sample))
  assert.notEqual(samples.length, 0)

  // Were the globals to decay to `any`, every sample would pass. This one must not.
  const wrong = { page: 'wrong', line: 1, code: 'db.noSuchMember()\nsql.noSuchMember()' }
  const errors = typeCheck([wrong, ...samples])
  assert.deepEqual(
    errors.filter((error) => !error.startsWith('wrong:')),
    [],
  )
  assert.equal(errors.length, 2)
})
