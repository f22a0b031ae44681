import assert from 'node:assert/strict'
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { needsOrms, PAGES, root, samplesOf } from '../docs/markdown.js'
import { typeCheck } from '../docs/type-check.js'

const folder = join(root, 'test/orms/recipes')
const SUPPORT = ['db.ts', 'tables.ts']

test('the manual shows each recipe exactly as it is tested', () => {
  const shown = samplesOf('docs/orms.md').map(({ code }) => code)
  const recipes = readdirSync(folder).filter((name) => name.endsWith('.ts') && !SUPPORT.includes(name))
  assert.notEqual(recipes.length, 0)
  assert.deepEqual(
    recipes.filter((name) => !shown.includes(readFileSync(join(folder, name), 'utf8'))),
    [],
  )
})

test('every sample in the manual that uses an ORM compiles', () => {
  assert.deepEqual(typeCheck(PAGES.flatMap(samplesOf).filter(needsOrms), folder), [])
})
