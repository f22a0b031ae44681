// The published rules against import cycles pass over `import type`. Such a cycle misleads a reader just as much.
import { existsSync, readFileSync } from 'node:fs'
import { dirname, relative, resolve } from 'node:path'
import ts from 'typescript'

const importsByFile = new Map()

function targetOf(file, specifier) {
  const target = resolve(dirname(file), specifier.replace(/\.js$/, '.ts'))
  return specifier.startsWith('.') && existsSync(target) ? target : undefined
}

function importsOf(file) {
  if (!importsByFile.has(file)) {
    const { importedFiles } = ts.preProcessFile(readFileSync(file, 'utf8'))
    importsByFile.set(
      file,
      importedFiles.flatMap(({ fileName }) => targetOf(file, fileName) ?? []),
    )
  }
  return importsByFile.get(file)
}

/** The shortest chain of imports that leads from `start` to `goal`, if there is one. */
function chain(start, goal) {
  const chains = new Map([[start, [start]]])
  for (const [file, files] of chains) {
    if (file === goal) return files
    for (const next of importsOf(file)) if (!chains.has(next)) chains.set(next, [...files, next])
  }
  return undefined
}

export const noCycle = {
  create(context) {
    const { filename, cwd } = context
    function check({ source }) {
      const target = source && targetOf(filename, source.value)
      const files = target && chain(target, filename)
      if (!files) return
      const names = files.map((file) => relative(cwd, file)).join(' -> ')
      context.report({ node: source, message: `This import closes a cycle: ${names}` })
    }
    return { ImportDeclaration: check, ExportNamedDeclaration: check, ExportAllDeclaration: check }
  },
}
