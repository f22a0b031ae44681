import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { accessSync, constants } from 'node:fs'
import { mkdtemp, readFile, writeFile } from 'node:fs/promises'
import { delimiter, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { account, handOver } from './account.js'
import { freePort } from './port.js'
import { startReaper } from './reaper.js'

type Settings = Record<string, string | number>

export interface PgBouncer {
  readonly port: number
  /** The URL that it was started for, through the bouncer. Any other database of that server works too. */
  readonly url: string
  /** Shuts it down and deletes its files. */
  stop(): Promise<void>
}

const START_TIMEOUT_MILLIS = 30_000
const DEFAULTS: Settings = {
  listen_addr: '127.0.0.1',
  unix_socket_dir: '',
  auth_type: 'scram-sha-256',
  auth_file: 'users.txt',
  logfile: 'pgbouncer.log',
  log_connections: 0,
  log_disconnections: 0,
  pool_mode: 'transaction',
  max_client_conn: 500,
  default_pool_size: 50,
  // A client seldom gets the same server connection twice, so nothing that relies on one passes by luck.
  server_round_robin: 1,
}

/**
 * Starts a private PgBouncer in transaction mode on a free loopback port, for the server and the user of
 * `serverUrl`. It and its files go away on `stop()` or with this process.
 */
export async function startPgBouncer(serverUrl: string, settings: Settings = {}): Promise<PgBouncer> {
  const binary = findBinary()
  const server = new URL(serverUrl)
  const port = await freePort()
  // Not the usual temporary folder, which the bouncer's account may be unable to enter.
  const folder = await mkdtemp('/tmp/pg-ambient-bouncer-')
  const reaper = startReaper(folder)
  await writeConfig(folder, server, { ...DEFAULTS, listen_port: port, ...settings })

  const child = spawn(binary, ['pgbouncer.ini'], { ...account, cwd: folder, detached: true, stdio: 'ignore' })
  let running = true
  const exited = once(child, 'exit')
    .catch(() => {})
    .then(() => {
      running = false
      reaper.watch(undefined)
    })
  reaper.watch(child.pid)
  child.unref()
  const stop = async (): Promise<void> => {
    child.ref()
    child.kill('SIGKILL')
    await exited
    await reaper.reap()
  }

  const deadline = Date.now() + START_TIMEOUT_MILLIS
  for (let log = ''; !log.includes('process up'); await sleep(20)) {
    const failed = !running || Date.now() > deadline
    log = await readFile(join(folder, 'pgbouncer.log'), 'utf8').catch(() => '')
    if (failed) {
      await stop()
      throw new Error(`PgBouncer did not start:\n${log.slice(-2000)}`)
    }
  }
  return { port, url: Object.assign(server, { host: `127.0.0.1:${port}` }).href, stop }
}

/** Debian puts it in /usr/sbin, which is not on an ordinary user's PATH. */
function findBinary(): string {
  for (const folder of [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin']) {
    try {
      accessSync(join(folder, 'pgbouncer'), constants.X_OK)
      return join(folder, 'pgbouncer')
    } catch {
      continue
    }
  }
  throw new Error('Found no pgbouncer. On Debian: apt-get install pgbouncer')
}

async function writeConfig(folder: string, server: URL, settings: Settings): Promise<void> {
  const quote = (part: string): string => `"${decodeURIComponent(part).replaceAll('"', '""')}"`
  const lines = [
    '[databases]',
    `* = host=${server.hostname} port=${server.port || 5432}`,
    '[pgbouncer]',
    ...Object.entries(settings).map(([name, value]) => `${name} = ${value}`),
  ]
  await writeFile(join(folder, 'pgbouncer.ini'), `${lines.join('\n')}\n`)
  await writeFile(join(folder, 'users.txt'), `${quote(server.username)} ${quote(server.password)}\n`)
  await handOver(folder)
}
