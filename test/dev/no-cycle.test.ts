import assert from 'node:assert/strict'
import { join } from 'node:path'
import { test } from 'node:test'
import { Linter } from 'eslint'
import tseslint from 'typescript-eslint'
import { noCycle } from '../../eslint.no-cycle.js'
import { folderOf } from '../query/folder.js'

test('the linter refuses a cycle that only types close, and lets a mere user of it pass', async (t) => {
  const files = {
    'a.ts': `import type { B } from './b.js'`,
    'b.ts': `export type { A as B } from './a.js'`,
    'c.ts': `import type { B } from './b.js'`,
  }
  const cwd = await folderOf(t, files)
  const config = {
    files: ['*.ts'],
    languageOptions: { parser: tseslint.parser },
    plugins: { local: { rules: { 'no-cycle': noCycle } } },
    rules: { 'local/no-cycle': 'error' },
  }
  const lint = (name) =>
    new Linter({ cwd }).verify(files[name], config, join(cwd, name)).map(({ message }) => message)
  assert.deepEqual(Object.keys(files).map(lint), [
    ['This import closes a cycle: b.ts -> a.ts'],
    ['This import closes a cycle: a.ts -> b.ts'],
    [],
  ])
})
