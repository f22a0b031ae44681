import js from '@eslint/js'
import { createTypeScriptImportResolver } from 'eslint-import-resolver-typescript'
import { importX } from 'eslint-plugin-import-x'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import tseslint from 'typescript-eslint'
import { noCycle } from './eslint.no-cycle.js'

const CORE = ['wire', 'pool', 'session', 'atomic', 'replicas', 'borrow', 'query']
const PUBLIC = [...CORE, 'types.ts']

/**
 * Each part of `src`, and the other parts that it may import. Whatever is not listed is a leaf: anything
 * may import a leaf, and a leaf imports only leaves.
 */
const LAYERS = {
  wire: [],
  pool: ['wire'],
  session: ['wire', 'pool'],
  atomic: ['wire', 'pool', 'session'],
  'shared-reads': ['wire', 'pool', 'session'],
  replicas: ['wire', 'pool', 'session'],
  borrow: ['wire', 'pool', 'session', 'atomic'],
  query: ['wire', 'pool', 'session', 'atomic', 'borrow'],
  'drop-in-pool': CORE,
  'types.ts': CORE,
  'database.ts': [...PUBLIC, 'drop-in-pool', 'shared-reads'],
  'index.ts': [...PUBLIC, 'database.ts'],
  middleware: ['session', 'types.ts'],
  nest: ['session', 'types.ts', 'middleware'],
  compat: [...PUBLIC, 'database.ts', 'middleware'],
  testing: PUBLIC,
  live: ['wire/pg-private.ts', 'session', 'query', 'types.ts'],
  'two-phase': PUBLIC,
  'large-objects': PUBLIC,
  cli: [...PUBLIC, 'database.ts'],
}
const PARTS = Object.keys(LAYERS)
const filesOf = (part) => (part.endsWith('.ts') ? `src/${part}` : `src/${part}/**/*.ts`)

/** Forbids imports of every part but the allowed ones, and of the code that is not shipped. */
function onlyImport(allowed, message) {
  const parts = PARTS.filter((part) => !allowed.includes(part)).map((part) => ({
    from: `src/${part}`,
    except: allowed.filter((path) => path.startsWith(`${part}/`)).map((path) => path.slice(part.length + 1)),
  }))
  const unshipped = ['dev', 'test', 'examples', 'bench', 'soak'].map((from) => ({ from }))
  const zones = [...parts, ...unshipped].map((zone) => ({ ...zone, target: 'src', message }))
  return { 'import-x/no-restricted-paths': ['error', { basePath: import.meta.dirname, zones }] }
}

const ASYNC_HOOKS = {
  regex: '^(node:)?async_hooks$',
  message: 'Only src/session/als-context.ts touches the async context.',
}
const NEVER_LOADED = {
  regex: '^(express|koa|fastify|(node:)?domain)(/|$)',
  allowTypeImports: true,
  message: 'Import it for types only: the library must not load it.',
}
const OWN_NAME = { regex: '^pg-ambient(/|$)', message: 'Inside src, import by a relative path.' }
const PUBLIC_TYPE = {
  regex: '^(\\.\\./)+types\\.js$',
  allowTypeImports: true,
  message: 'Middleware takes only types from the public type.',
}
const PG_PRIVATE = { regex: '^pg/lib/', message: "Only src/wire/pg-private.ts touches pg's private parts." }
const TIMERS = ['setTimeout', 'setInterval', 'setImmediate', 'queueMicrotask', 'performance']
const USE_OUR_TIMERS = "Use src/timers.ts, which a test's fake timers do not stop."
const forbid = (...patterns) => ({
  '@typescript-eslint/no-restricted-imports': ['error', { patterns: [NEVER_LOADED, OWN_NAME, ...patterns] }],
})

export default defineConfig(
  { ignores: ['**/dist/', '**/generated/', '.native/', '.cache/'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: {
      eqeqeq: ['error', 'always', { null: 'ignore' }],
      '@typescript-eslint/no-unused-vars': [
        'error',
        {
          argsIgnorePattern: '^_',
          varsIgnorePattern: '^_',
          ignoreRestSiblings: true,
          ignoreUsingDeclarations: true,
        },
      ],
    },
  },
  { files: ['examples/**/*.js', 'test/browser/**'], languageOptions: { globals: globals.browser } },
  { files: ['**/*.cjs', '**/*.cts'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
  { files: ['test/**'], rules: { '@typescript-eslint/no-explicit-any': 'off' } },
  {
    files: ['{src,dev,examples,bench,soak}/**/*.ts'],
    ignores: ['**/*.test.ts'],
    rules: { '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }] },
  },
  {
    files: ['src/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    plugins: { 'import-x': importX, local: { rules: { 'no-cycle': noCycle } } },
    settings: {
      'import-x/extensions': ['.ts'],
      'import-x/parsers': { '@typescript-eslint/parser': ['.ts'] },
      'import-x/resolver-next': [createTypeScriptImportResolver()],
    },
    rules: {
      // A caller gets back the very value that its own code threw, Error or not.
      '@typescript-eslint/only-throw-error': [
        'error',
        { allowThrowingAny: true, allowThrowingUnknown: true },
      ],
      '@typescript-eslint/prefer-promise-reject-errors': [
        'error',
        { allowThrowingAny: true, allowThrowingUnknown: true },
      ],
      // `import { type X }` still loads the module.
      '@typescript-eslint/no-import-type-side-effects': 'error',
      'local/no-cycle': 'error',
      'no-restricted-globals': ['error', ...TIMERS.map((name) => ({ name, message: USE_OUR_TIMERS }))],
      'no-restricted-properties': [
        'error',
        { object: 'process', property: 'nextTick', message: USE_OUR_TIMERS },
      ],
      'no-extend-native': 'error',
      'no-restricted-syntax': [
        'error',
        { selector: 'MetaProperty[meta.name="import"]', message: 'The CommonJS build has no import.meta.' },
      ],
      ...forbid(ASYNC_HOOKS, PG_PRIVATE),
      ...onlyImport([], 'A leaf imports only leaves.'),
    },
  },
  Object.entries(LAYERS).map(([part, allowed]) => ({
    files: [filesOf(part)],
    rules: onlyImport(
      [part, ...allowed],
      `src/${part} may import only: ${[...allowed, 'leaves'].join(', ')}.`,
    ),
  })),
  { files: ['src/session/als-context.ts'], rules: forbid(PG_PRIVATE) },
  { files: ['src/wire/pg-private.ts'], rules: forbid(ASYNC_HOOKS) },
  {
    files: ['src/timers.ts', 'src/real-timers.ts'],
    rules: { 'no-restricted-globals': 'off', 'no-restricted-properties': 'off' },
  },
  { files: [filesOf('middleware')], rules: forbid(ASYNC_HOOKS, PG_PRIVATE, PUBLIC_TYPE) },
)
