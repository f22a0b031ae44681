import { setTimeout as sleep } from 'node:timers/promises'

/**
 * Calls `arrive` at a steady rate for a time, whether or not earlier requests have finished. It is told
 * when the request was due, so that a busy event loop counts against the library.
 */
export async function arrivals(
  perSecond: number,
  millis: number,
  arrive: (due: number) => void,
): Promise<void> {
  const start = performance.now()
  for (let due = start; due < start + millis; due += 1000 / perSecond) {
    while (due > performance.now()) await sleep(1)
    arrive(due)
  }
}
