import { execSync } from 'node:child_process'
import { copyFileSync, existsSync, readFileSync } from 'node:fs'

/** Installs the package of a suite that has its own, if its lockfile has changed. `folder` ends in a slash. */
export function installSuite(folder: URL): void {
  const lockfile = new URL('package-lock.json', folder)
  const installed = new URL('node_modules/.installed-lockfile', folder)
  if (existsSync(installed) && readFileSync(installed).equals(readFileSync(lockfile))) return
  execSync('npm ci --ignore-scripts', { cwd: folder, stdio: 'inherit' })
  copyFileSync(lockfile, installed)
}
