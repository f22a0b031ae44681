import { type ChildProcess, execFile, spawn, spawnSync } from 'node:child_process'
import { createHash, createHmac, pbkdf2Sync, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { closeSync, existsSync, openSync } from 'node:fs'
import { appendFile, mkdtemp, readFile, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { account, handOver } from './account.js'
import { findBinaries } from './binaries.js'
import { makeCertificate } from './certificate.js'
import { scrubbedEnvironment } from './environment.js'
import { freePort } from './port.js'
import { type Reaper, startReaper } from './reaper.js'

type Settings = Record<string, string | number | boolean>

export interface PostgresOptions {
  /** Server settings, over the defaults: `{ fsync: 'on', max_connections: 20 }`. */
  config?: Settings
  /** Accepts TLS as well as plain connections. Clients can verify it against `ca`. */
  tls?: boolean
  /** Takes passwords as they are, in place of SCRAM, which makes a login cheaper by a quarter. */
  plainPasswords?: boolean
  /** Starts from a copy of a stopped server's data folder. A halted `Postgres` will do. */
  copyOf?: { dataDir: string; password: string }
  /** Starts as a streaming standby of this server, which is halted for the copy if it is running. */
  standbyOf?: Postgres
}

/** As `pg_ctl stop` has them. `immediate` is a crash: the next start runs recovery. */
export type HaltMode = keyof typeof HALT_SIGNALS

const HALT_SIGNALS = { smart: 'SIGTERM', fast: 'SIGINT', immediate: 'SIGQUIT' } as const
const START_TIMEOUT_MILLIS = 120_000
const DEFAULTS: Settings = { max_connections: 500, fsync: 'off', timezone: 'UTC' }

/**
 * Starts a private PostgreSQL on a free loopback port. The server and its files go away on `stop()` or
 * with this process, however it ends. Ctrl-C does not reach the server, so an application can close first.
 */
export async function startPostgres(options: PostgresOptions = {}): Promise<Postgres> {
  const folder = await mkdtemp(join(scratchRoot(), 'pg-ambient-'))
  const reaper = startReaper(folder)
  try {
    await handOver(folder)
    const template = sharedTemplate()
    const binDir = template?.binDir ?? (await findBinaries(folder))
    const copyOf = options.copyOf ?? template
    const password = (options.standbyOf ?? copyOf)?.password ?? newPassword()
    const certificate = options.tls ? await makeCertificate() : undefined
    const dataDir = join(folder, 'data')
    const settings: Settings = { ...DEFAULTS }

    if (options.standbyOf) {
      await copyForStandby(options.standbyOf, dataDir)
      settings.primary_conninfo = options.standbyOf.url
    } else if (copyOf) {
      await copyData(copyOf.dataDir, dataDir)
    } else {
      await initialise(binDir, folder, password)
    }
    if (certificate) {
      await writeFile(join(dataDir, 'server.crt'), certificate.cert)
      await writeFile(join(dataDir, 'server.key'), certificate.key, { mode: 0o600 })
      settings.ssl = 'on'
    }
    if (options.plainPasswords) {
      await writeFile(
        join(dataDir, 'pg_hba.conf'),
        'local all all password\nhost all all 127.0.0.1/32 password\n',
      )
    }
    await writeSettings(dataDir, { ...settings, ...options.config })
    await handOver(dataDir)

    const port = await freePort()
    const server = new Postgres({ folder, binDir, reaper, port, password, ca: certificate?.cert })
    await server.start()
    return server
  } catch (error) {
    await reaper.reap()
    throw error
  }
}

/** A data folder that no server has run on, and the programs that made it. */
interface Template {
  binDir: string
  dataDir: string
  password: string
}

/**
 * Runs `initdb` once for a whole run of the tests. From now on `startPostgres` copies the result, which is
 * several times as quick: in this process, and in those that are given `env`.
 */
export async function shareTemplate(): Promise<{ env: NodeJS.ProcessEnv; remove(): Promise<void> }> {
  const folder = await mkdtemp(join(scratchRoot(), 'pg-ambient-'))
  const reaper = startReaper(folder)
  await handOver(folder)
  const binDir = await findBinaries(folder)
  const template: Template = { binDir, dataDir: join(folder, 'data'), password: newPassword() }
  await initialise(binDir, folder, quickVerifier(template.password))
  const env = { TEST_POSTGRES_TEMPLATE: JSON.stringify(template) }
  Object.assign(process.env, env)
  return { env, remove: () => reaper.reap() }
}

function sharedTemplate(): Template | undefined {
  const text = process.env.TEST_POSTGRES_TEMPLATE
  return text ? (JSON.parse(text) as Template) : undefined
}

function newPassword(): string {
  return randomBytes(12).toString('hex')
}

/**
 * A SCRAM secret of one iteration in place of 4,096, since the tests log in thousands of times. Iterations only
 * protect a password that can be guessed.
 */
function quickVerifier(password: string): string {
  const salt = randomBytes(16)
  const salted = pbkdf2Sync(password, salt, 1, 32, 'sha256')
  const key = (name: string): Buffer => createHmac('sha256', salted).update(name).digest()
  const stored = createHash('sha256').update(key('Client Key')).digest('base64')
  return `SCRAM-SHA-256$1:${salt.toString('base64')}$${stored}:${key('Server Key').toString('base64')}`
}

interface Parts {
  folder: string
  binDir: string
  reaper: Reaper
  port: number
  password: string
  ca: string | undefined
}

/** A server made by `startPostgres`. It does not keep this process alive. */
class Postgres {
  /** Connects the superuser `postgres` to the database `postgres`. */
  readonly url: string
  readonly port: number
  readonly password: string
  readonly dataDir: string
  /** The `host` that connects through the Unix socket. */
  readonly socketDir: string
  readonly logFile: string
  /** The server's certificate as PEM, with the `tls` option. */
  readonly ca: string | undefined
  readonly #binDir: string
  readonly #reaper: Reaper
  #process: ChildProcess | undefined

  constructor({ folder, binDir, reaper, port, password, ca }: Parts) {
    this.url = `postgres://postgres:${encodeURIComponent(password)}@127.0.0.1:${port}/postgres`
    this.port = port
    this.password = password
    this.dataDir = join(folder, 'data')
    this.socketDir = folder
    this.logFile = join(folder, 'server.log')
    this.ca = ca
    this.#binDir = binDir
    this.#reaper = reaper
  }

  get running(): boolean {
    return this.#process !== undefined
  }

  /** Starts a halted server on the same port, and waits until it accepts connections. */
  readonly start = async (): Promise<void> => {
    const child = this.#process ?? this.#spawn()
    const deadline = Date.now() + START_TIMEOUT_MILLIS
    while (!(await this.#isReady(child))) {
      if (this.#process !== child || Date.now() > deadline) {
        throw new Error(`PostgreSQL did not start:\n${(await readFile(this.logFile, 'utf8')).slice(-2000)}`)
      }
      await sleep(20)
    }
  }

  /** Shuts the server down and keeps its data. */
  readonly halt = async (mode: HaltMode = 'fast'): Promise<void> => {
    if (!Object.hasOwn(HALT_SIGNALS, mode)) throw new TypeError(`Unknown halt mode "${mode}"`)
    const child = this.#process
    if (!child) return
    child.ref()
    child.kill(HALT_SIGNALS[mode])
    await once(child, 'exit')
  }

  readonly restart = async (mode?: HaltMode): Promise<void> => {
    await this.halt(mode)
    await this.start()
  }

  /** Shuts the server down and deletes its files. */
  readonly stop = async (): Promise<void> => {
    await this.halt('immediate')
    await this.#reaper.reap()
  }

  #spawn(): ChildProcess {
    const args = ['-D', this.dataDir, '-h', '127.0.0.1', '-p', String(this.port), '-k', this.socketDir]
    const log = openSync(this.logFile, 'a')
    const child = spawn(join(this.#binDir, 'postgres'), args, {
      ...account,
      cwd: '/',
      env: { ...scrubbedEnvironment(), LC_ALL: 'C' },
      detached: true,
      stdio: ['ignore', log, log],
    })
    closeSync(log)
    const gone = (): void => {
      this.#process = undefined
      this.#reaper.watch(undefined)
    }
    child.once('exit', gone).once('error', gone).unref()
    this.#reaper.watch(child.pid)
    return (this.#process = child)
  }

  async #isReady(child: ChildProcess): Promise<boolean> {
    const lines = (await readFile(join(this.dataDir, 'postmaster.pid'), 'utf8').catch(() => '')).split('\n')
    return Number(lines[0]) === child.pid && /^(ready|standby)/.test(lines[7] ?? '')
  }
}

export type { Postgres }

/** The usual temporary folder, unless the server's account cannot enter it or a socket's path would not fit. */
function scratchRoot(): string {
  const usual = tmpdir()
  const usable = usual.length < 60 && spawnSync('test', ['-x', usual], { ...account, cwd: '/' }).status === 0
  return usable ? usual : '/tmp'
}

async function initialise(binDir: string, folder: string, password: string): Promise<void> {
  await writeFile(join(folder, 'password'), password)
  await handOver(folder)
  const args = '-D data -U postgres --pwfile=password -A scram-sha-256 -E UTF8 --locale=C --no-sync'
  await promisify(execFile)(join(binDir, 'initdb'), args.split(' '), {
    ...account,
    cwd: folder,
    env: { ...scrubbedEnvironment(), LC_ALL: 'C' },
  })
}

async function copyData(from: string, to: string): Promise<void> {
  if (existsSync(join(from, 'postmaster.pid')))
    throw new Error(`Halt the server of ${from} before copying it`)
  // Node's own `cp` takes many times as long over a thousand small files.
  await promisify(execFile)('cp', ['-Rp', from, to])
}

async function copyForStandby(primary: Postgres, to: string): Promise<void> {
  const wasRunning = primary.running
  await primary.halt()
  await copyData(primary.dataDir, to)
  if (wasRunning) await primary.start()
  await writeFile(join(to, 'standby.signal'), '')
}

/** Settings go in the file, not on the command line, so that `ALTER SYSTEM` can override them. */
async function writeSettings(dataDir: string, settings: Settings): Promise<void> {
  const lines = Object.entries(settings).map(
    ([name, value]) => `${name} = '${String(value).replace(/['\\]/g, '$&$&')}'\n`,
  )
  await appendFile(join(dataDir, 'postgresql.conf'), lines.join(''))
}
