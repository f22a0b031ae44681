import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { basename, join } from 'node:path'
import { test } from 'node:test'
import { groupFiles, writeEntries } from '../../dev/test-processes.js'
import { folderOf } from '../query/folder.js'

async function folderWith(t, sources: Record<string, string>) {
  const folder = await folderOf(t, sources)
  return { folder, files: Object.keys(sources).map((name) => join(folder, name)) }
}

test('each file is in one group, with files of its folder unless it asks for a process of its own', async (t) => {
  const many = Object.fromEntries([...'012345678'].map((name) => [`many/${name}`, '']))
  const own = '// Runs in a process of its own, since it must.'
  const { files } = await folderWith(t, { ...many, 'few/a': '', 'few/b': own, 'few/c': '', 'faults/z': '' })
  const groups = groupFiles([...files, files[0]].reverse())
  assert.deepEqual(
    groups.map((group) => group.map((file) => basename(file)).join('')),
    ['z', 'ac', 'b', '02468', '1357'],
  )
})

test('files that share a process keep their hooks apart, and one that fails neither hides nor stops the others', async (t) => {
  const source = (name: string, more = '') => `
    import { after, beforeEach, test } from 'node:test'
    console.log('LOG load ${name}')
    await new Promise((resolve) => setImmediate(resolve))
    after(() => console.log('LOG after ${name}'))
    ${more}
    beforeEach(() => console.log('LOG before ${name}'))
    test('${name}', () => {})`
  const { folder, files } = await folderWith(t, {
    'a.mjs': source('a'),
    'b.mjs': source('b', `throw new Error('cannot load')`),
    'c.mjs': source('c'),
  })
  const { NODE_TEST_CONTEXT: _, ...env } = process.env
  const args = ['--test', ...writeEntries(groupFiles(files), folder)]
  const { status, stdout } = spawnSync(process.execPath, args, { env, encoding: 'utf8', timeout: 60_000 })
  assert.equal(status, 1)
  assert.match(stdout, /cannot load/)
  assert.equal(
    stdout.match(/(?<=LOG ).*/g)!.join(),
    'load a,before a,after a,load b,after b,load c,before c,after c',
  )
})
