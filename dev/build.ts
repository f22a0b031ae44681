// Builds `src` into `dist`: CommonJS with ES wrappers for Node, and ES modules for bundlers.
import { execFile } from 'node:child_process'
import { rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { basename, join } from 'node:path'
import { promisify } from 'node:util'
import { ENTRY_POINTS, root, type EntryPoint } from './entry-points.js'

const require = createRequire(import.meta.url)
const dist = join(root, 'dist')

function write(path: string, ...lines: string[]): void {
  writeFileSync(join(dist, path), `${lines.join('\n')}\n`)
}

/** It checks no types, which is the job of `npm run typecheck`. */
async function compile(...flags: string[]): Promise<void> {
  const args = [require.resolve('typescript/bin/tsc'), '-p', 'tsconfig.build.json', '--noCheck', ...flags]
  await promisify(execFile)(process.execPath, args, { cwd: root }).catch((error: { stdout: string }) => {
    throw new Error(`tsc failed:\n${error.stdout}`, { cause: error })
  })
}

/** The wrapper lists its names, since `export *` would add `__esModule` to them. */
function wrapForImport({ module }: EntryPoint): void {
  const file = `./${basename(module)}.js`
  const names = Object.keys(require(join(dist, 'cjs', `${module}.js`)) as object)
  write(`cjs/${module}.mjs`, `export { ${names.join(', ')} } from '${file}'`)
  write(`cjs/${module}.d.mts`, `export * from '${file}'`)
}

/** `require` gives the default export itself, whose `session` is a getter. An ES export cannot be one. */
function wrapDefaultExport({ module }: EntryPoint): void {
  const file = `./${basename(module)}`
  const all = Object.keys(require(join(dist, 'cjs', `${module}.js`)) as object)
  const names = all.filter((name) => name !== 'default')
  for (const build of ['cjs', 'esm']) {
    write(
      `${build}/${module}.cjs`,
      `module.exports = require('${file}.js').default`,
      `Object.defineProperty(module.exports, 'default', { value: module.exports, configurable: true })`,
    )
  }
  write(
    `cjs/${module}.d.cts`,
    `import api from '${file}.js'`,
    `export * from '${file}.js'`,
    `export declare const session: typeof api.session`,
    `export default api`,
  )
  write(
    `cjs/${module}.mjs`,
    `export { ${names.join(', ')} } from '${file}.js'`,
    `export { default, default as 'module.exports' } from '${file}.cjs'`,
  )
  write(`cjs/${module}.d.mts`, `export * from '${file}.js'`, `export { default } from '${file}.cjs'`)
}

rmSync(dist, { recursive: true, force: true })
await Promise.all([
  compile('--declaration', '--declarationMap'),
  // With no declarations to write, each file can be compiled without reading what it imports.
  compile('--module', 'es2022', '--verbatimModuleSyntax', '--noResolve', '--outDir', 'dist/esm'),
])
write('cjs/package.json', '{ "type": "commonjs" }')
for (const entry of ENTRY_POINTS) (entry.requiresDefault ? wrapDefaultExport : wrapForImport)(entry)
