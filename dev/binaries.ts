import { existsSync, readdirSync } from 'node:fs'
import { delimiter, join, resolve } from 'node:path'
import { account } from './account.js'
import { embeddedBinaries } from './embedded-binaries.js'
import { majorVersion } from './major-version.js'

const OLDEST_VERSION = 15
/** Debian keeps each version's server in a folder below this one, and puts none of them on the PATH. */
const DEBIAN_ROOT = '/usr/lib/postgresql'

/**
 * The folder of the `initdb` and `postgres` to run: the one that POSTGRES_BIN names, or else the newest that is
 * installed. A machine with none gets those of the npm package, which may be copied into `scratch`.
 */
export async function findBinaries(scratch: string, env = process.env): Promise<string> {
  if (env.POSTGRES_BIN) {
    const named = resolve(env.POSTGRES_BIN)
    if (majorVersion(named) >= OLDEST_VERSION) return named
    throw new Error(
      `POSTGRES_BIN must name a folder with the initdb and postgres of version ${OLDEST_VERSION} or later` +
        `${account ? ', which the user "nobody" can run' : ''}: ${named}`,
    )
  }
  const onPath = (env.PATH ?? '').split(delimiter).map((folder) => resolve(folder))
  const debian = existsSync(DEBIAN_ROOT) ? readdirSync(DEBIAN_ROOT) : []
  const folders = [...onPath, ...debian.map((version) => join(DEBIAN_ROOT, version, 'bin'))]
  return newestAmong(folders) ?? embeddedBinaries(scratch)
}

/** The folder with the newest supported server that can run. Among equals, it is the first. */
export function newestAmong(folders: string[]): string | undefined {
  return folders
    .map((folder) => ({ folder, version: majorVersion(folder) }))
    .filter(({ version }) => version >= OLDEST_VERSION)
    .sort((a, b) => b.version - a.version)[0]?.folder
}
