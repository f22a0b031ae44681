#!/usr/bin/env node
import { existsSync, readFileSync, realpathSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { run } from './run.js'

/** From the nearest `package.json` above this script that is the package's own. */
function version(): string {
  for (let folder = realpathSync(process.argv[1]!); folder !== dirname(folder); folder = dirname(folder)) {
    const path = join(dirname(folder), 'package.json')
    const found = (existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')) : {}) as Record<string, string>
    if (found.name === 'pg-ambient') return found.version!
  }
  return 'unknown'
}

// A reader that has seen enough, such as `head`, closes its pipe. The exit status must still be told.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})

void run(process.argv.slice(2), { stdout: process.stdout, stderr: process.stderr, version }).then(
  (status) => {
    process.exitCode = status
  },
)
