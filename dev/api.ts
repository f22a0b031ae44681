// Writes the report of the public types, or with --check compares it with what the source builds to.
import { execFileSync, spawnSync } from 'node:child_process'
import { copyFileSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { Extractor, ExtractorConfig, ExtractorLogLevel } from '@microsoft/api-extractor'
import { ENTRY_POINTS, root } from './entry-points.js'

const REPORT = 'pg-ambient.api.md'

/** One module with a namespace per entry point, so that the types they share are reported once. */
function allEntryPoints(): string {
  return ENTRY_POINTS.map(({ subpath, module }) => {
    if (subpath === '.') return `export * from './dist/${module}.js'\n`
    const name = `${subpath.slice(2).replace(/\W(.)/g, (_, letter: string) => letter.toUpperCase())}Entry`
    return `import * as ${name} from './dist/${module}.js'\nexport { ${name} }\n`
  }).join('')
}

/** Builds into `folder`, leaving `dist` alone, and gives the path of the report. */
function extract(folder: string): string {
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
  const build = [tsc, '-p', 'tsconfig.build.json', '--noCheck', '--declaration', '--emitDeclarationOnly']
  execFileSync(process.execPath, [...build, '--outDir', join(folder, 'dist')], {
    cwd: root,
    stdio: 'inherit',
  })
  const entry = join(folder, 'all.d.ts')
  writeFileSync(entry, allEntryPoints())

  const config = ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: join(root, 'package.json'),
    configObject: {
      projectFolder: root,
      mainEntryPointFilePath: entry,
      newlineKind: 'lf',
      compiler: { overrideTsconfig: { extends: './tsconfig.json', files: [entry], include: [] } },
      apiReport: {
        enabled: true,
        reportFolder: folder,
        reportTempFolder: join(folder, 'temp'),
        reportFileName: REPORT,
        includeForgottenExports: true,
      },
      messages: {
        compilerMessageReporting: { default: { logLevel: ExtractorLogLevel.Error } },
        extractorMessageReporting: { default: { logLevel: ExtractorLogLevel.None } },
        tsdocMessageReporting: { default: { logLevel: ExtractorLogLevel.None } },
      },
    },
  })
  const { errorCount } = Extractor.invoke(config, {
    localBuild: true,
    messageCallback(message) {
      message.handled = message.logLevel !== ExtractorLogLevel.Error
    },
  })
  if (errorCount > 0) throw new Error('The declarations have errors: see above')
  return join(folder, REPORT)
}

mkdirSync(join(root, '.cache'), { recursive: true })
const folder = mkdtempSync(join(root, '.cache', 'api-'))
try {
  const built = extract(folder)
  const committed = join(root, 'api', REPORT)
  if (!process.argv.includes('--check')) {
    copyFileSync(built, committed)
    console.log(`Wrote api/${REPORT}`)
  } else if (spawnSync('diff', ['-u', committed, built], { stdio: 'inherit' }).status === 0) {
    console.log(`The public types match api/${REPORT}`)
  } else {
    console.error('The public types have changed. If that is meant, run "npm run api" and commit the report.')
    process.exitCode = 1
  }
} finally {
  rmSync(folder, { recursive: true, force: true })
}
