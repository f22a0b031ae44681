import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { account } from './account.js'

/** The major version of the PostgreSQL in a folder, or 0 if it has none that the server's account can run. */
export function majorVersion(folder: string): number {
  if (!existsSync(join(folder, 'initdb'))) return 0
  const { status, stdout } = spawnSync(join(folder, 'postgres'), ['--version'], { ...account, cwd: '/' })
  return status === 0 ? Number(/\(PostgreSQL\) (\d+)/.exec(String(stdout))?.[1] ?? 0) : 0
}
