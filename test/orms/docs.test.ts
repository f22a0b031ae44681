import assert from 'node:assert/strict'
import { readdirSync, readFileSync } from 'node:fs'
import { extname, join } from 'node:path'
import { test } from 'node:test'
import { needsOrms, PAGES, root, samplesOf } from '../docs/markdown.js'
import { typeCheck } from '../docs/type-check.js'

const folder = join(root, 'test/orms/recipes')
const SUPPORT = ['db.ts', 'entities.ts', 'receipts.ts', 'tables.ts']

test('the manual shows each recipe exactly as it is tested', () => {
  const manual = ['docs/orms.md', 'docs/jobs.md']
    .map((page) => readFileSync(join(root, page), 'utf8'))
    .join('')
  const recipes = readdirSync(folder).filter((name) => /\.(ts|sql)$/.test(name) && !SUPPORT.includes(name))
  const block = (name) => `\`\`\`${extname(name).slice(1)}\n${readFileSync(join(folder, name), 'utf8')}\`\`\``
  assert.notEqual(recipes.length, 0)
  assert.deepEqual(
    recipes.filter((name) => !manual.includes(block(name))),
    [],
  )
})

test('every sample in the manual that uses an ORM compiles', () => {
  assert.deepEqual(typeCheck(PAGES.flatMap(samplesOf).filter(needsOrms), folder), [])
})
