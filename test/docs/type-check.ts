import { join, relative } from 'node:path'
import ts from 'typescript'
import { root, type Sample } from './markdown.js'

const GLOBALS = `
declare const db: import('pg-ambient').Database
declare const sql: typeof import('pg-ambient').sql`

/** Files on disk, parsed once for all the programs of a process. */
const parsed = new Map<string, ts.SourceFile | undefined>()

/**
 * Type-checks samples in one program, each as a module of its own, and gives the errors as
 * `page:line: message`. Imports resolve as they would from a file in `folder`.
 */
export function typeCheck(samples: Sample[], folder = root): string[] {
  const { config } = ts.readConfigFile(join(root, 'tsconfig.json'), ts.sys.readFile)
  const { options, fileNames } = ts.parseJsonConfigFileContent({ ...config, include: ['src'] }, ts.sys, root)
  options.moduleDetection = ts.ModuleDetectionKind.Force
  // NestJS needs these, and no other sample has a decorator.
  options.experimentalDecorators = true

  const files = new Map(samples.map((sample, index) => [join(folder, `sample-${index}.mts`), sample]))
  files.set(join(folder, 'sample-globals.d.ts'), { page: 'the globals', line: 1, code: GLOBALS })

  const host = ts.createCompilerHost(options)
  host.readFile = (name) => files.get(name)?.code ?? ts.sys.readFile(name)
  host.jsDocParsingMode = ts.JSDocParsingMode.ParseForTypeErrors
  const parse = host.getSourceFile
  host.getSourceFile = (name, ...rest) => {
    if (files.has(name)) return parse(name, ...rest)
    if (!parsed.has(name)) parsed.set(name, parse(name, ...rest))
    return parsed.get(name)
  }
  const ambient = fileNames.filter((name) => name.endsWith('.d.ts'))
  const program = ts.createProgram([...files.keys(), ...ambient], options, host)

  return [...files].flatMap(([name, { page, line }]) => {
    const file = program.getSourceFile(name)
    if (!file) throw new Error(`${relative(root, name)} was not compiled`)
    return [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)].map(
      (error) => {
        const offset = file.getLineAndCharacterOfPosition(error.start ?? 0).line
        return `${page}:${line + offset}: ${ts.flattenDiagnosticMessageText(error.messageText, '\n')}`
      },
    )
  })
}
