import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { installConsumer, root, scratchFolder } from '../package/consumer.js'
import { tarball } from '../package/pack.js'
import { freshDatabase } from '../support/database.js'

// The install comes before the first test, and the registry may be slow.
process.env.TEST_TIMEOUT_MILLIS ||= '600000'

export const HERE = 'test/toolchains'

/** The path of a file in one of this suite's packages. */
export const tool = (path: string) => join(root, HERE, 'node_modules', path)

export const JEST = { 29: tool('jest29/bin/jest.js'), 30: tool('jest/bin/jest.js') }
export const VITEST = tool('vitest/vitest.mjs')

export const server = await freshDatabase()

/** A CommonJS project that has installed the tarball and `pg`, with `workload.cjs` at its top. */
export const app = await installConsumer(scratchFolder(), await tarball(), server.url)
app.write('workload.cjs', readFileSync(join(root, HERE, 'workload.cjs'), 'utf8'))
