import { type ChildProcess, spawn } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { scrubbedEnvironment } from '../../dev/environment.js'
import { TYPESCRIPT_FLAGS } from '../support/child.js'
import { cleanup, type Owner } from '../support/cleanup.js'
import { until } from '../support/wait.js'

const root = fileURLToPath(new URL('../..', import.meta.url))
const DEFAULTS = { PORT: '0', POOL_SIZE: '', MAX_CONCURRENCY: '', DEADLINE_MILLIS: '60000' }
const KEPT_OUTPUT = 100_000

export interface SpawnOptions {
  /** Runs `npm start`, in a process group of its own as a terminal would. */
  npm?: boolean
  /** Modules to load into the example first. They get `gc()` and an IPC channel. */
  preload?: URL[]
}

export interface Launched {
  child: ChildProcess
  /** The end of what it has printed on either stream. */
  output(): string
  /** Fulfils with the exit code, or the signal that ended it. */
  exited: Promise<number | string>
  /** Sends SIGTERM and waits for the exit. */
  stop(): Promise<number | string>
}

export interface Answer {
  status: number
  headers: Headers
  body: any
}

export interface Example extends Launched {
  url: string
  get(path: string, init?: RequestInit): Promise<Answer>
  /** Sends `body` as JSON. A string is sent as it is. */
  post(path: string, body: unknown, headers?: Record<string, string>): Promise<Answer>
}

/** Starts the example as a process, which is stopped after the test. */
export function launchExample(t: Owner, env: NodeJS.ProcessEnv, options: SpawnOptions = {}): Launched {
  const { npm = false, preload = [] } = options
  const flags = preload.length > 0 ? ['--expose-gc', ...preload.map((url) => `--import=${url.href}`)] : []
  const args = npm ? ['start'] : [...TYPESCRIPT_FLAGS, ...flags, 'examples/express-app/server.ts']
  const child = spawn(npm ? 'npm' : process.execPath, args, {
    cwd: root,
    env: { ...scrubbedEnvironment(), npm_config_update_notifier: 'false', ...DEFAULTS, ...env },
    stdio: ['ignore', 'pipe', 'pipe', preload.length > 0 ? 'ipc' : 'ignore'],
    detached: npm,
  })

  let output = ''
  for (const stream of [child.stdout!, child.stderr!]) {
    stream.setEncoding('utf8').on('data', (text: string) => (output = (output + text).slice(-KEPT_OUTPUT)))
  }
  const exited = new Promise<number | string>((resolve, reject) => {
    child.once('close', (code, signal) => resolve(code ?? signal!)).once('error', reject)
  })

  async function stop(): Promise<number | string> {
    child.kill('SIGTERM')
    const stuck = setTimeout(() => process.kill(npm ? -child.pid! : child.pid!, 'SIGKILL'), 30_000)
    return exited.finally(() => clearTimeout(stuck))
  }

  cleanup(t, stop)
  return { child, output: () => output, exited, stop }
}

/** As `launchExample`, and waits until it serves. */
export async function startExample(
  t: Owner,
  env: NodeJS.ProcessEnv,
  options?: SpawnOptions,
): Promise<Example> {
  const launched = launchExample(t, env, options)
  const { child, output } = launched
  const url = await until(
    () => {
      if (child.exitCode !== null || child.signalCode) throw new Error(`The example exited:\n${output()}`)
      return /open at (http:\S+)\n/.exec(output())?.[1]
    },
    { timeoutMillis: 100_000, message: 'the example prints its URL' },
  )

  async function get(path: string, init?: RequestInit): Promise<Answer> {
    const response = await fetch(url + path, init)
    const { status, headers } = response
    const isJson = headers.get('content-type')?.includes('json')
    return { status, headers, body: await (isJson ? response.json() : response.text()) }
  }

  function post(path: string, body: unknown, headers?: Record<string, string>): Promise<Answer> {
    return get(path, {
      method: 'POST',
      headers: { 'Content-Type': 'application/json', ...headers },
      body: typeof body === 'string' ? body : JSON.stringify(body),
    })
  }

  return { ...launched, url, get, post }
}
