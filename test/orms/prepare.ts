// Installs this package if its lockfile has changed, and generates Prisma's client.
import { execSync } from 'node:child_process'
import { copyFileSync, existsSync, readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'

process.chdir(fileURLToPath(new URL('.', import.meta.url)))

const LOCKFILE = 'package-lock.json'
const INSTALLED = 'node_modules/.installed-lockfile'

if (!existsSync(INSTALLED) || !readFileSync(INSTALLED).equals(readFileSync(LOCKFILE))) {
  execSync('npm ci --ignore-scripts', { stdio: 'inherit' })
  copyFileSync(LOCKFILE, INSTALLED)
}

// Generating does not use the schema engine. Naming any executable keeps Prisma from downloading it.
execSync('npx prisma generate --schema recipes/schema.prisma', {
  stdio: 'inherit',
  env: { ...process.env, CHECKPOINT_DISABLE: '1', PRISMA_SCHEMA_ENGINE_BINARY: process.execPath },
})
