import { spawn } from 'node:child_process'
import { once } from 'node:events'
import type { Socket } from 'node:net'

// Reads process ids until its input closes, which the kernel sees to however this process dies.
const SCRIPT = `
while read -r line; do pid=$line; done
if [ -n "$pid" ] && kill -QUIT "$pid"; then
  tries=0
  while [ -e "$1/data/postmaster.pid" ] && [ $((tries += 1)) -le 100 ]; do sleep 0.1; done
fi
rm -rf "$1" || { sleep 1; rm -rf "$1"; }
`

/** Ends a server and deletes its folder once told to, or once this process is gone. */
export interface Reaper {
  /** Names the running server, or with `undefined` says that there is none. */
  watch(pid: number | undefined): void
  /** Cleans up now. */
  reap(): Promise<void>
}

/**
 * A separate process does the cleaning, so that it also follows a crash or SIGKILL, and so that no
 * signal handler of ours competes with the application's own shutdown.
 */
export function startReaper(folder: string): Reaper {
  const child = spawn('/bin/sh', ['-c', SCRIPT, 'reaper', folder], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  })
  const exited = once(child, 'exit')
  const input = child.stdin as Socket
  input.on('error', () => {})
  input.unref()
  child.unref()
  return {
    watch(pid): void {
      input.write(`${pid ?? ''}\n`)
    },
    async reap(): Promise<void> {
      child.ref()
      input.end()
      await exited
    },
  }
}
