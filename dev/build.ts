// Builds `src` into `dist`: CommonJS with ES wrappers for Node, and ES modules for bundlers.
import { execFile } from 'node:child_process'
import { mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { basename, dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { ENTRY_POINTS, root } from './entry-points.js'

const require = createRequire(import.meta.url)
const dist = join(root, 'dist')

function write(path: string, ...lines: string[]): void {
  mkdirSync(dirname(join(dist, path)), { recursive: true })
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
function wrapForImport(module: string, defaultFrom?: string): void {
  const file = `./${basename(module)}.js`
  const names = Object.keys(require(join(dist, 'cjs', `${module}.js`)) as object)
  const code = [`export { ${names.filter((name) => name !== 'default').join(', ')} } from '${file}'`]
  const types = [`export * from '${file}'`]
  if (defaultFrom) {
    code.push(`export { default, default as 'module.exports' } from '${defaultFrom}'`)
    types.push(`export { default } from '${defaultFrom}'`)
  }
  write(`cjs/${module}.mjs`, ...code)
  write(`cjs/${module}.d.mts`, ...types)
}

/**
 * `require` gives the default export itself, whose `session` is a getter. An ES export cannot be one. So a
 * CommonJS file stands before both builds, and `#build` in package.json picks the one that is in use.
 */
function wrapDefaultExport(module: string): void {
  const up = '../'.repeat(module.split('/').length - 1)
  write(
    `${module}.cjs`,
    `module.exports = require('#build/${module}').default`,
    `Object.defineProperty(module.exports, 'default', { value: module.exports, configurable: true })`,
  )
  write(
    `${module}.d.cts`,
    `import api from '${up}cjs/${module}.js'`,
    `export * from '${up}cjs/${module}.js'`,
    `export declare const session: typeof api.session`,
    `export default api`,
  )
  // publint refuses a target in package.json that has both `__esModule` and a default export.
  write(`cjs/${module}.cjs`, `module.exports = require('./${basename(module)}.js')`)
  wrapForImport(module, `${up}../${module}.cjs`)
}

rmSync(dist, { recursive: true, force: true })
await Promise.all([
  compile('--declaration', '--declarationMap'),
  // With no declarations to write, each file can be compiled without reading what it imports.
  compile('--module', 'es2022', '--verbatimModuleSyntax', '--noResolve', '--outDir', 'dist/esm'),
])
write('cjs/package.json', '{ "type": "commonjs" }')
for (const { module, requiresDefault } of ENTRY_POINTS) {
  if (requiresDefault) wrapDefaultExport(module)
  else wrapForImport(module)
}
