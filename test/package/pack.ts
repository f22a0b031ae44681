import { createHash } from 'node:crypto'
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  statSync,
  symlinkSync,
} from 'node:fs'
import { join } from 'node:path'
import { root, run, scratchFolder } from './consumer.js'

const INPUTS = [
  ...['src', 'docs', 'README.md', 'LICENSE', 'package.json', 'package-lock.json'],
  ...['tsconfig.json', 'tsconfig.build.json', 'dev/build.ts', 'dev/entry-points.ts'],
]

function filesOf(path: string): string[] {
  if (!statSync(join(root, path)).isDirectory()) return [path]
  return readdirSync(join(root, path)).flatMap((name) => filesOf(join(path, name)))
}

/** Packs a copy of the working tree, which leaves its `dist` alone. The tarball is kept until an input changes. */
export async function tarball(): Promise<string> {
  const hash = createHash('sha256')
  for (const file of INPUTS.flatMap(filesOf)) hash.update(file).update(readFileSync(join(root, file)))
  const kept = join(root, '.cache/tarballs', `${hash.digest('hex').slice(0, 16)}.tgz`)
  if (existsSync(kept)) return kept

  const copy = scratchFolder()
  for (const name of INPUTS) cpSync(join(root, name), join(copy, name), { recursive: true })
  symlinkSync(join(root, 'node_modules'), join(copy, 'node_modules'))
  await run(copy, 'npm', ['pack', '--ignore-scripts=false'])
  const packed = readdirSync(copy).find((name) => name.endsWith('.tgz'))!
  // Another test file may be looking for it, and must not find half of it.
  mkdirSync(join(root, '.cache/tarballs'), { recursive: true })
  cpSync(join(copy, packed), `${kept}.${process.pid}`)
  renameSync(`${kept}.${process.pid}`, kept)
  return kept
}
