import { mkdir, readFile, rename, writeFile } from 'node:fs/promises'
import { fileURLToPath } from 'node:url'
import { transform, type TransformOptions, version } from 'esbuild'
import type { LoaderSettings } from './loader.js'

const ROOT = new URL('..', import.meta.url)
const CACHE = new URL('.cache/loader/', ROOT)

/** Compiles the hooks of `loader.ts`, and gives the flags that make Node use them. */
export async function loaderFlags(): Promise<string[]> {
  const tsconfig = (await readFile(new URL('tsconfig.json', ROOT), 'utf8')).replace(/^\s*\/\/.*/gm, '')
  const { paths, experimentalDecorators } = (JSON.parse(tsconfig) as TsConfig).compilerOptions
  const options: TransformOptions = {
    loader: 'ts',
    format: 'esm',
    target: 'node20',
    keepNames: true,
    sourcemap: 'inline',
    sourcesContent: false,
    tsconfigRaw: { compilerOptions: { experimentalDecorators } },
  }
  const data: LoaderSettings = {
    paths: Object.fromEntries(
      Object.entries(paths).map(([name, [file]]) => [name, new URL(file, ROOT).href]),
    ),
    cacheFolder: fileURLToPath(CACHE),
    esbuild: { version, options },
  }
  const hooks = await transform(await readFile(new URL('loader.ts', import.meta.url), 'utf8'), options)
  const register = `import { register } from 'node:module'
    register('./hooks.mjs', import.meta.url, ${JSON.stringify({ data })})`

  await mkdir(CACHE, { recursive: true })
  await save('hooks.mjs', hooks.code)
  return ['--enable-source-maps', `--import=${await save('register.mjs', register)}`]
}

interface TsConfig {
  compilerOptions: { paths: Record<string, [string]>; experimentalDecorators?: boolean }
}

/** Replaces the file in one step, since another run of the tests may be reading it. */
async function save(name: string, text: string): Promise<string> {
  const [draft, file] = [new URL(`${name}.${process.pid}`, CACHE), new URL(name, CACHE)]
  await writeFile(draft, text)
  await rename(draft, file)
  return file.href
}
