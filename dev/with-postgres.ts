// node --import tsx dev/with-postgres.ts <folder of initdb and postgres> <command> [arguments]
// Runs the command with TEST_DATABASE_URL naming a private server made from those binaries.
import { resolve } from 'node:path'
import { startPostgres } from './postgres.js'
import { run } from './run.js'

const [binDir, command, ...args] = process.argv.slice(2)
if (!binDir || !command) {
  console.error('Usage: with-postgres.ts <folder of initdb and postgres> <command> [arguments]')
  process.exit(2)
}

const server = await startPostgres({ binDir: resolve(binDir) })
try {
  process.exitCode = await run(command, args, { ...process.env, TEST_DATABASE_URL: server.url })
} finally {
  await server.stop()
}
