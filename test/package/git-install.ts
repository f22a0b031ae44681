// `npm run test:git-install`. Not part of `npm test`: npm installs every dev dependency to build a git
// dependency, and it builds the last commit, not the working tree.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { pathToFileURL } from 'node:url'
import { freshDatabase } from '../support/database.js'
import { installConsumer, root, run, scratchFolder, TRANSACTION } from './consumer.js'

// npm installs the development packages and builds, and the registry may be slow.
process.env.TEST_TIMEOUT_MILLIS ||= '900000'

const server = await freshDatabase()
const scratch = scratchFolder()

test('the package installs from a git URL and runs a transaction', async () => {
  const commit = await run(root, 'git', ['rev-parse', 'HEAD'])
  const url = `git+${pathToFileURL(root).href.replace(/\/$/, '')}#${commit}`
  const app = await installConsumer(scratch, url, server.url)
  app.write('main.mjs', `import { createDatabase, sql } from 'pg-ambient'\n${TRANSACTION}`)
  assert.equal(await app.node('main.mjs'), 'kept')
})
