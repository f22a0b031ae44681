import { execFile, execFileSync } from 'node:child_process'
import { promisify } from 'node:util'

const idOfNobody = (flag: '-u' | '-g'): number => Number(execFileSync('id', [flag, 'nobody']))

/** Who runs the server, as spawn options. PostgreSQL refuses root, so root lends the job to `nobody`. */
export const account: { uid: number; gid: number } | undefined =
  process.getuid?.() === 0 ? { uid: idOfNobody('-u'), gid: idOfNobody('-g') } : undefined

/** Gives a folder and all that is in it to the account that runs the server. */
export async function handOver(folder: string): Promise<void> {
  if (account) await promisify(execFile)('chown', ['-Rh', `${account.uid}:${account.gid}`, folder])
}
