import { execFileSync } from 'node:child_process'
import { lchown, readdir } from 'node:fs/promises'
import { join } from 'node:path'

const idOfNobody = (flag: '-u' | '-g'): number => Number(execFileSync('id', [flag, 'nobody']))

/** Who runs the server, as spawn options. PostgreSQL refuses root, so root lends the job to `nobody`. */
export const account: { uid: number; gid: number } | undefined =
  process.getuid?.() === 0 ? { uid: idOfNobody('-u'), gid: idOfNobody('-g') } : undefined

/** Gives a folder and all that is in it to the account that runs the server. */
export async function handOver(folder: string): Promise<void> {
  if (!account) return
  const { uid, gid } = account
  const entries = await readdir(folder, { recursive: true })
  await Promise.all(['.', ...entries].map((entry) => lchown(join(folder, entry), uid, gid)))
}
