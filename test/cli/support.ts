import assert from 'node:assert/strict'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { run } from '../../src/cli/run.js'
import { folderOf } from '../query/folder.js'

/** Starts the command in this process. `output` fills as it runs. */
export function start(args: string[], { isTTY = false, signal = undefined as AbortSignal | undefined } = {}) {
  const output = { stdout: '', stderr: '' }
  const stream = (name) => ({ isTTY, write: (text) => (output[name] += text) })
  const status = run(args, { stdout: stream('stdout'), stderr: stream('stderr'), version: () => '', signal })
  return { output, status }
}

export async function command(...args: string[]) {
  const { output, status } = start(args)
  return { status: await status, ...output }
}

/** Runs `check` on the files. Paths in what it gives are relative, and `errors` are the first lines of the errors. */
export async function check(t, url: string, files, ...flags: string[]) {
  const folder = await folderOf(t, files)
  const result = await command('check', folder, '--url', url, ...flags)
  const [stdout, stderr] = [result.stdout, result.stderr].map((text) => text.replaceAll(`${folder}/`, ''))
  return {
    status: result.status,
    stdout,
    stderr,
    errors: stderr.split('\n').filter((line) => /^\S/.test(line)),
  }
}

/** Runs `types` on the files, which must be right, and gives what it wrote. */
export async function generate(t, url: string, files, ...flags: string[]) {
  const folder = await folderOf(t, files)
  const out = join(folder, 'queries.ts')
  const { status, stderr } = await command('types', folder, '--out', out, '--url', url, ...flags)
  assert.deepEqual({ status, stderr }, { status: 0, stderr: '' })
  return { folder, out, text: await readFile(out, 'utf8') }
}
