// The package's entry points. Their one list is `paths` in tsconfig.json.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

export const root = fileURLToPath(new URL('..', import.meta.url))

export interface EntryPoint {
  /** What a user imports, such as `pg-ambient/koa`. */
  readonly name: string
  /** Its key in `exports`, such as `./koa`. */
  readonly subpath: string
  /** Its file below `src`, with no extension, such as `middleware/koa`. */
  readonly module: string
  /** Whether `require` gives its default export, as that of pg-db-session's API must. */
  readonly requiresDefault: boolean
}

const { paths } = (
  JSON.parse(readFileSync(join(root, 'tsconfig.json'), 'utf8')) as {
    compilerOptions: { paths: Record<string, [string]> }
  }
).compilerOptions

export const ENTRY_POINTS: EntryPoint[] = Object.entries(paths).map(([name, [source]]) => ({
  name,
  subpath: name.replace('pg-ambient', '.'),
  module: source.replace(/^\.\/src\/|\.ts$/g, ''),
  requiresDefault: name.startsWith('pg-ambient/compat'),
}))

type Conditions = Record<'import' | 'default', { types: string; module?: string; default: string }>

/**
 * Node's `import` and `require` both lead to the CommonJS build, so that a program has one instance. A bundler
 * takes the `module` condition for both, and so has one instance too.
 */
function conditionsOf({ module, requiresDefault }: EntryPoint): Conditions {
  const esm = `./dist/esm/${module}.js`
  const cjs = `./dist/cjs/${module}`
  return {
    import: { types: `${cjs}.d.mts`, module: esm, default: `${cjs}.mjs` },
    default: requiresDefault
      ? { types: `./dist/${module}.d.cts`, default: `./dist/${module}.cjs` }
      : { types: `${cjs}.d.ts`, module: esm, default: `${cjs}.js` },
  }
}

/** The fields of package.json that name the entry points. `typesVersions` serves TypeScript's `node10`. */
export function manifestFields(): { exports: object; typesVersions: object } {
  const exports: Record<string, Conditions> = {}
  const types: Record<string, string[]> = {}
  for (const entry of ENTRY_POINTS) {
    const conditions = (exports[entry.subpath] = conditionsOf(entry))
    if (entry.subpath !== '.') types[entry.subpath.slice(2)] = [conditions.default.types]
  }
  return { exports: { ...exports, './package.json': './package.json' }, typesVersions: { '*': types } }
}
