import assert from 'node:assert/strict'
import { existsSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { test } from 'node:test'
import { anchorsOf, linksOf, PAGES, root } from './markdown.js'

function resolves(page, link) {
  const [path, anchor] = link.split('#').map(decodeURIComponent)
  const target = path ? join(dirname(page), path) : page
  if (!existsSync(join(root, target))) return false
  return !anchor || !target.endsWith('.md') || anchorsOf(target).includes(anchor)
}

test('every relative link in the manual leads to a file and a heading that exist', () => {
  const broken = PAGES.flatMap((page) =>
    linksOf(page)
      .filter((link) => !/^[a-z]+:/.test(link) && !resolves(page, link))
      .map((link) => `${page}: ${link}`),
  )
  assert.deepEqual(broken, [])
})

test('the README links to every page', () => {
  const linked = linksOf('README.md').map((link) => join(link.split('#')[0]))
  assert.deepEqual(
    PAGES.filter((page) => page !== 'README.md' && !linked.includes(page)),
    [],
  )
})
