import { mkdir, readFile, writeFile } from 'node:fs/promises'
import { dirname } from 'node:path'
import { codeOf } from '../../errors.js'
import type { FileQuery } from '../../query/files/file-query.js'
import { readFolder, type Folder } from '../../query/files/folder.js'
import type { SqlFile } from '../../query/files/sql-file.js'
import type { TypesOptions } from '../arguments.js'
import type { Catalog } from '../catalog.js'
import { checkFile } from '../check-file.js'
import { CommandError } from '../command-error.js'
import { counted, type Report } from '../report.js'
import { Server } from '../server.js'
import { block, propertyKey, signatureOf, type Signature } from './signature.js'
import { HELPERS, TypeNames } from './type-names.js'

const HEADER = '// Written by `pg-ambient types`. Change the .sql files and run it again.'

function filesIn(folder: Folder): SqlFile[] {
  return [...folder.values()].flatMap((entry) => (entry instanceof Map ? filesIn(entry) : [entry]))
}

async function resolveOverrides(
  catalog: Catalog,
  given: TypesOptions['types'],
): Promise<Map<number, string>> {
  const overrides = new Map<number, string>()
  for (const [name, type] of given) {
    const oid = await catalog.findType(name).catch((error: unknown) => {
      // Before PostgreSQL 16, a name that cannot be a type's is a syntax error.
      if (codeOf(error) !== '42601') throw error
    })
    if (!oid) throw new CommandError(`--type: the database has no type "${name}".`)
    await catalog.load([], [oid])
    if (catalog.types.get(oid)!.base) {
      throw new CommandError(
        `--type: "${name}" is a domain, and pg parses its values as its base type. Name that.`,
      )
    }
    overrides.set(oid, type)
  }
  return overrides
}

function typeOfEntry(entry: Folder | SqlFile, signatures: Map<FileQuery, Signature>): string {
  if (entry instanceof Map) {
    return block([...entry].map(([name, child]) => `${propertyKey(name)}: ${typeOfEntry(child, signatures)}`))
  }
  const spell = (query: FileQuery, arrow: string): string => {
    const { parameters, result } = signatures.get(query)!
    return `(${parameters})${arrow} ${result}`
  }
  if (entry.named.size === 0) return spell(entry.whole!, ' =>')
  return block([
    ...(entry.whole ? [spell(entry.whole, ':')] : []),
    ...[...entry.named].map(([name, query]) => `${propertyKey(name)}: ${spell(query, ' =>')}`),
  ])
}

/** The text of the file of types, unless a query is wrong. */
async function generate(
  server: Server,
  folder: Folder,
  options: TypesOptions,
  report: Report,
): Promise<string | undefined> {
  const { catalog } = server
  const names = new TypeNames(catalog, await resolveOverrides(catalog, options.types))
  const signatures = new Map<FileQuery, Signature>()
  const files = filesIn(folder)
  for (const [done, file] of files.entries()) {
    report.progress(done, files.length)
    for (const [query, description] of await checkFile(server, file, report, true)) {
      const signature = await signatureOf(query, description, {
        catalog,
        names,
        camelCase: options.camelCase,
      })
      if (signature.clash) report.error(file, { at: query.first, message: signature.clash })
      signatures.set(query, signature)
    }
  }
  if (report.errors > 0) return undefined
  const declarations = [
    ...[...names.helpers].sort().map((name) => HELPERS[name]),
    `export interface Queries ${typeOfEntry(folder, signatures)}`,
  ]
  // A formatter's changes would make `--check` fail.
  return `${[HEADER, ...declarations.map((declaration) => `// prettier-ignore\n${declaration}`)].join('\n\n')}\n`
}

/** Git may have checked the file out with CRLF. A file that is not there is empty. */
async function readExisting(path: string): Promise<string> {
  try {
    return (await readFile(path, 'utf8')).replace(/^\ufeff/, '').replaceAll('\r\n', '\n')
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return ''
    throw error
  }
}

function firstDifference(a: string, b: string): number {
  let at = 0
  while (at < a.length && a[at] === b[at]) at++
  return at
}

export async function writeTypes(options: TypesOptions, report: Report): Promise<void> {
  const {
    out,
    paths: [path],
  } = options
  const folder = await readFolder(path, (child, message) =>
    report.error({ path: child, source: '' }, { at: 0, message }),
  )
  if (folder.size === 0) throw new CommandError(`${path}: the folder holds no .sql file.`)
  const text = await Server.use(options, (server) => generate(server, folder, options, report))
  if (text === undefined) return report.say(`${counted(report.errors, 'error')}. ${out} was not written.`)

  const source = await readExisting(out)
  if (source === text) return report.say(`${out} is up to date.`)
  if (options.check) {
    const message = `it is ${source ? 'out of date' : 'missing'}. Run this command without --check.`
    return report.error({ path: out, source }, { at: firstDifference(source, text), message })
  }
  await mkdir(dirname(out), { recursive: true })
  await writeFile(out, text)
  report.say(`Wrote the types of ${counted(filesIn(folder).length, 'file')} to ${out}.`)
}
