import { nativeFolder } from './native.js'
import { run } from './run.js'

const args = ['install', '--prefix', nativeFolder, '--no-save', '--no-package-lock', 'pg-native@3']
process.exitCode = await run('npm', args, process.env)
