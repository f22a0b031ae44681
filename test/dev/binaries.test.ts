import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { chmodSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { test } from 'node:test'
import { account } from '../../dev/account.js'
import { findBinaries, newestAmong } from '../../dev/binaries.js'
import { embeddedBinaries } from '../../dev/embedded-binaries.js'

function emptyFolder(t) {
  const folder = mkdtempSync('/tmp/pg-ambient-binaries-')
  t.after(() => rmSync(folder, { recursive: true }))
  chmodSync(folder, 0o755)
  return folder
}

/** A folder whose programs only say which version they are. */
function installation(t, version, programs = ['initdb', 'postgres']) {
  const folder = emptyFolder(t)
  for (const name of programs)
    writeFileSync(join(folder, name), `#!/bin/sh\necho '${name} (PostgreSQL) ${version}'\n`, { mode: 0o755 })
  return folder
}

test('the newest installed server is used, unless POSTGRES_BIN names another', async (t) => {
  const [older, newer] = [installation(t, '15.2 (Debian 15.2-1)'), installation(t, '99beta1')]
  const PATH = [older, newer].join(delimiter)
  assert.equal(await findBinaries(emptyFolder(t), { PATH }), newer)
  assert.equal(await findBinaries(emptyFolder(t), { PATH, POSTGRES_BIN: older }), older)
})

test('a server that is too old or incomplete is passed over, and refused if it is named', async (t) => {
  const unfit = [
    installation(t, '14.9'),
    installation(t, '18.0', ['postgres']),
    installation(t, '18.0', ['initdb']),
    join(emptyFolder(t), 'missing'),
  ]
  assert.equal(newestAmong(unfit), undefined)
  for (const POSTGRES_BIN of unfit)
    await assert.rejects(findBinaries(emptyFolder(t), { POSTGRES_BIN }), /POSTGRES_BIN must name/)
})

test('the server from npm can run, for a machine that has no other', async (t) => {
  const program = join(await embeddedBinaries(emptyFolder(t)), 'postgres')
  assert.match(String(execFileSync(program, ['--version'], { ...account, cwd: '/' })), /PostgreSQL\) 18/)
})
