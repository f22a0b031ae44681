import { stat } from 'node:fs/promises'
import { startTimer } from '../timers.js'
import { findFiles } from './find-files.js'

/** Polling sees what `fs.watch` can miss: a file that an editor replaced, a linked folder, a mounted volume. */
const POLL_MILLIS = 300

/** A text that changes when a file is added, removed or saved. A path that is missing is a state like any other. */
async function stateOf(list: () => Promise<string[]>): Promise<string> {
  try {
    const states = (await list()).map(async (path) => {
      const { ino, size, ctimeMs } = await stat(path)
      return `${path} ${ino} ${size} ${ctimeMs}`
    })
    return (await Promise.all(states)).join('\n')
  } catch (error) {
    return String(error)
  }
}

/** Calls `run` at once, and again after each change to the files that `matters` picks, until `signal` aborts. */
export async function watch(
  paths: readonly string[],
  matters: (path: string) => boolean,
  run: () => Promise<void>,
  signal?: AbortSignal,
): Promise<void> {
  const list = async (): Promise<string[]> => (await findFiles(paths)).filter(matters)
  for (let last: string | undefined; !signal?.aborted;) {
    // Taken before the run, so that a change during it starts another.
    const state = await stateOf(list)
    if (state !== last) await run()
    last = state
    await new Promise<void>((resolve) => startTimer(resolve, POLL_MILLIS))
  }
}
