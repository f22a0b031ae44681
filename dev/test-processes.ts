// Decides which test files share a process. Starting Node, loading the library and compiling its hot code cost
// more than most files' tests do, so the files of one folder take turns in a few processes.
import { readFileSync, writeFileSync } from 'node:fs'
import { basename, dirname, join, relative } from 'node:path'
import { pathToFileURL } from 'node:url'

/** A file with this comment is long, or depends on something that the whole process has one of. */
const WANTS_OWN_PROCESS = /^\/\/ Runs in a process of its own, /m
/** The compiler takes seconds to load and warm up, so the files that use it share a process, whatever their folder. */
const USES_COMPILER = /from '(typescript|.*\/type-check\.js)'$/m
/** More files would keep one process busy long after the others have ended. */
const FILES_PER_PROCESS = 8
/** These take longest, so they start first and the run ends with short files. */
const SLOW_FOLDERS = [
  'faults',
  'package',
  'middleware',
  'model',
  'replicas',
  'example',
  'query',
  'live',
  'cli',
  'borrow',
  'session',
  'wire',
  'pool',
]

function rank([file]: string[]): number {
  const place = SLOW_FOLDERS.indexOf(basename(dirname(file!)))
  return place === -1 ? SLOW_FOLDERS.length : place
}

/** Only files of one kind share a process. */
function kindOf(file: string): string {
  const source = readFileSync(file, 'utf8')
  if (WANTS_OWN_PROCESS.test(source)) return file
  return USES_COMPILER.test(source) ? 'compiler' : dirname(file)
}

/** The files of each process, in the order in which the processes start. The same files give the same answer. */
export function groupFiles(files: string[]): string[][] {
  const groups: string[][] = []
  const kinds = new Map<string, string[]>()
  for (const file of [...new Set(files.map((file) => relative('', file)))].sort()) {
    const kind = kindOf(file)
    kinds.set(kind, [...(kinds.get(kind) ?? []), file])
  }
  for (const sharing of kinds.values()) {
    const count = Math.ceil(sharing.length / FILES_PER_PROCESS)
    for (let group = 0; group < count; group++) groups.push(sharing.filter((_, at) => at % count === group))
  }
  return groups.sort((a, b) => rank(a) - rank(b))
}

/** Each file is a suite, so its hooks apply to its own tests alone, and its servers stop before the next file loads. */
function entryFor(files: string[]): string {
  const load = (file: string): string => `import(${JSON.stringify(pathToFileURL(file).href)})`
  if (files.length === 1) return `await ${load(files[0]!)}`
  const suites = files.map((file) => `await describe(${JSON.stringify(file)}, () => ${load(file)})`)
  return [`import { describe } from 'node:test'`, ...suites].join('\n')
}

/** Writes a file into `folder` for each group, and gives their paths. Node starts them in the order of their names. */
export function writeEntries(groups: string[][], folder: string): string[] {
  return groups.map((files, index) => {
    const entry = join(folder, `${String(index).padStart(3, '0')}-${basename(files[0]!, '.ts')}.entry.mjs`)
    writeFileSync(entry, entryFor(files))
    return entry
  })
}
