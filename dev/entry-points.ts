// The package's entry points. Their one list is `paths` in tsconfig.json.
import { existsSync, readFileSync } from 'node:fs'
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

const LISTED: EntryPoint[] = Object.entries(paths).map(([name, [source]]) => ({
  name,
  subpath: name.replace('pg-ambient', '.'),
  module: source.replace(/^\.\/src\/|\.ts$/g, ''),
  requiresDefault: name.startsWith('pg-ambient/compat'),
}))

export const ENTRY_POINTS = LISTED.filter(({ module }) => existsSync(join(root, 'src', `${module}.ts`)))

/**
 * Node's `import` and `require` both lead to the CommonJS build, so that a program has one instance. A bundler
 * takes the `module` condition for both, and so has one instance too.
 */
function conditionsOf({ module, requiresDefault }: EntryPoint): object {
  const esm = `./dist/esm/${module}`
  const cjs = `./dist/cjs/${module}`
  const c = requiresDefault ? 'c' : ''
  return {
    import: { types: `${cjs}.d.mts`, module: `${esm}.js`, default: `${cjs}.mjs` },
    default: { types: `${cjs}.d.${c}ts`, module: `${esm}.${c}js`, default: `${cjs}.${c}js` },
  }
}

/** The fields of package.json that name the entry points. `typesVersions` serves TypeScript's `node10`. */
export function manifestFields(): { exports: object; typesVersions: object } {
  const types = LISTED.filter(({ subpath }) => subpath !== '.').map(
    ({ subpath, module, requiresDefault }) => [
      subpath.slice(2),
      [`./dist/cjs/${module}.d.${requiresDefault ? 'cts' : 'ts'}`],
    ],
  )
  return {
    exports: {
      ...Object.fromEntries(LISTED.map((entry) => [entry.subpath, conditionsOf(entry)])),
      './package.json': './package.json',
    },
    typesVersions: { '*': Object.fromEntries(types) as object },
  }
}
