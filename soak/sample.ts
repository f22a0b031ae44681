import { once } from 'node:events'
import type { Launched } from '../test/example/spawn.js'
import type { Sample } from './probe.js'

export const PROBE = new URL('probe.ts', import.meta.url)

/** Asks the probe in an example that was started with it. */
export async function takeSample({ child }: Launched): Promise<Sample> {
  child.send('sample')
  const [sample] = await once(child, 'message')
  return sample as Sample
}

export function askForStall({ child }: Launched, stallMillis: number): void {
  child.send({ stallMillis })
}
