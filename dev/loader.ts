// Module hooks that run the project's TypeScript in the tests' processes. They do far less than tsx, and so
// start a test file in half the time: ES modules only, with the `paths` of tsconfig.json.
// `dev/test.ts` compiles this file into the cache folder and registers it.
import { createHash, randomUUID } from 'node:crypto'
import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import type { InitializeHook, LoadHook, ResolveHook } from 'node:module'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { TransformOptions } from 'esbuild'

export interface LoaderSettings {
  /** The URL of the source file for each name that the package exports. */
  paths: Record<string, string>
  cacheFolder: string
  esbuild: { version: string; options: TransformOptions }
}

let settings: LoaderSettings

const isTypeScript = (url: string): boolean => /^file:.*\.m?ts(\?|$)/.test(url)
const digest = (text: string): string => createHash('sha1').update(text).digest('hex')

export const initialize: InitializeHook<LoaderSettings> = (data) => void (settings = data)

export const resolve: ResolveHook = (specifier, context, next) => {
  if (Object.hasOwn(settings.paths, specifier)) return { url: settings.paths[specifier]!, shortCircuit: true }
  if (specifier.startsWith('.') && isTypeScript(context.parentURL ?? '')) {
    const source = new URL(specifier.replace(/(?<=\.m?)js(?=\?|$)/, 'ts'), context.parentURL)
    if (isTypeScript(source.href) && existsSync(source)) return { url: source.href, shortCircuit: true }
  }
  return next(specifier, context)
}

export const load: LoadHook = async (url, context, next) => {
  if (!isTypeScript(url)) return next(url, context)
  return { format: 'module', source: await compile(fileURLToPath(url)), shortCircuit: true }
}

/** The cache has one entry for each file, which starts with a digest of all that it was made from. */
async function compile(file: string): Promise<string> {
  const source = readFileSync(file, 'utf8')
  const stamp = digest(JSON.stringify(settings.esbuild) + source)
  const entry = join(settings.cacheFolder, digest(file))
  const cached = existsSync(entry) ? readFileSync(entry, 'utf8') : ''
  if (cached.startsWith(stamp)) return cached.slice(stamp.length)

  const { transform } = await import('esbuild')
  const { code } = await transform(source, { ...settings.esbuild.options, sourcefile: file })
  // Other test files are loading at the same time, and must never read half an entry.
  const draft = `${entry}.${randomUUID()}`
  writeFileSync(draft, stamp + code)
  renameSync(draft, entry)
  return code
}
