import { channel } from 'node:diagnostics_channel'
import { setTimeout as sleep } from 'node:timers/promises'
import { config } from './config.js'
import { db } from './db.js'
import { report } from './report.js'
import { SCHEMA } from './schema.js'

/** `grouped`: the tenant's requests share one place in the pool's queue. `ungrouped`: each has its own. */
export const NOISE_MODES = ['off', 'grouped', 'ungrouped'] as const
export type NoiseMode = (typeof NOISE_MODES)[number]

export const NOISY_TENANT = 'noisy tenant'
export const noiseSwitched = channel('bank:noise')

const REQUESTS = 4 * config.poolSize
const LONGEST_MILLIS = 60_000

let mode: NoiseMode = 'off'
let running: AbortController | undefined
let timeout: NodeJS.Timeout | undefined

export function noiseMode(): NoiseMode {
  return mode
}

/** One of the tenant's clients, which asks for a report again as soon as it has one. */
async function pester(group: string | undefined, stopped: AbortSignal): Promise<void> {
  const options = { name: NOISY_TENANT, group, signal: stopped, settings: { search_path: SCHEMA } }
  while (!stopped.aborted) {
    // What becomes of the noisy tenant's requests is of no interest, but a failure must not make it spin.
    await db.run(() => report(8), options).catch(() => sleep(100))
  }
}

/**
 * Plays a tenant that keeps many requests going. Each keeps to its cap, so only `group` can hold them back.
 * It runs here because a browser opens too few connections to make the noise. It stops by itself.
 */
export function setNoise(next: NoiseMode): void {
  running?.abort()
  clearTimeout(timeout)
  mode = next
  noiseSwitched.publish(mode)
  if (mode === 'off') return
  running = new AbortController()
  timeout = setTimeout(() => setNoise('off'), LONGEST_MILLIS)
  for (let i = 0; i < REQUESTS; i++)
    void pester(mode === 'grouped' ? NOISY_TENANT : undefined, running.signal)
}
