import { fork, type ChildProcess } from 'node:child_process'
import { once } from 'node:events'
import type pg from 'pg'
import type { Length } from './lengths.js'

/** What every part of the benchmark is given. */
export interface Setup extends Length {
  readonly url: string
  readonly admin: pg.Client
  /** Node binaries by their major version. */
  readonly nodes: ReadonlyMap<string, string>
  /** Limits the throughput part to the cells whose label matches. */
  readonly match: RegExp
  /** A folder for the workers' CPU profiles. */
  readonly profile: string | undefined
  /** The folder of the build of pg-ambient that the throughput workers load. */
  readonly library: string
}

/** Markdown by the name of the marker that it replaces in the docs, or a chart by its file's name there. */
export type Sections = Record<string, string>

const JOB_TIMEOUT_MILLIS = 300_000

/**
 * A worker stands idle while the others take their turns. V8 would then shrink its heap, which throws away
 * its optimised code, and the next turn would measure the compiler.
 */
export const STAY_WARM = ['--no-memory-reducer']

/** A library in a process of its own. */
export class Worker {
  readonly #child: ChildProcess

  private constructor(child: ChildProcess) {
    this.#child = child
  }

  static async start(
    script: string,
    argument: string,
    node: string,
    { url, profile, library }: Setup,
    flags: string[] = [],
  ): Promise<Worker> {
    const profiling = ['--cpu-prof', `--cpu-prof-dir=${profile}`, `--cpu-prof-name=${argument}.cpuprofile`]
    const worker = new Worker(
      fork(new URL(`dist/${script}.js`, import.meta.url), [argument], {
        execPath: node,
        execArgv: ['--expose-gc', '--no-deprecation', ...flags, ...(profile ? profiling : [])],
        env: { BENCH_URL: url, BENCH_LIBRARY: library },
      }),
    )
    await worker.#answer()
    return worker
  }

  call<Result>(job: string, ...args: unknown[]): Promise<Result> {
    this.#child.send({ job, args })
    return this.#answer()
  }

  async stop(): Promise<void> {
    this.#child.disconnect()
    await once(this.#child, 'exit')
  }

  async #answer<Result>(): Promise<Result> {
    const ended = new AbortController()
    const fail = (): void => ended.abort(new Error('A worker exited or did not answer in time'))
    const timer = setTimeout(fail, JOB_TIMEOUT_MILLIS)
    this.#child.once('exit', fail)
    try {
      const [{ result }] = (await once(this.#child, 'message', ended)) as [{ result: Result }]
      return result
    } finally {
      clearTimeout(timer)
      this.#child.off('exit', fail)
    }
  }
}

export function percentile(values: number[], share: number): number {
  return values.toSorted((a, b) => a - b)[Math.ceil(share * values.length) - 1]!
}

export function median(values: number[]): number {
  return percentile(values, 0.5)
}

export function whole(value: number): string {
  return Math.round(value).toLocaleString('en-US')
}

/** The median, and half the range as a share of it. */
export function withSpread(values: number[]): string {
  const spread = (Math.max(...values) - Math.min(...values)) / 2 / median(values)
  return `${whole(median(values))} ±${Math.round(100 * spread)}%`
}

export function judged(result: string, meetsTarget: boolean): string {
  return meetsTarget ? result : `${result} (missed)`
}

export function againstTarget(ratio: number, target: number): string {
  return judged(`${ratio.toFixed(2)}x`, Number(ratio.toFixed(2)) >= target)
}

export function table(head: string[], rows: string[][]): string {
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n')
}

/** Starts each round with another item, so that none always follows the same one. */
export function rotated<T>(items: T[], round: number): T[] {
  const start = round % items.length
  return [...items.slice(start), ...items.slice(0, start)]
}
