import { causesOf, codeOf } from '../errors.js'
import { isStale } from '../wire/batch.js'

const CONFLICTS: unknown[] = ['40001', '40P01']
const IN_FAILED_TRANSACTION = '25P02'

/**
 * Whether another attempt may succeed. `failure` is what aborted the transaction on the server: the
 * caller may have been handed only a later statement's complaint about that.
 */
export function isRetryable(error: unknown, failure?: unknown): boolean {
  for (const link of causesOf(error)) {
    // Prisma renames the SQLSTATE.
    const code = 'originalCode' in link ? link.originalCode : codeOf(link)
    if (CONFLICTS.includes(code) || isStale(link)) return true
    if (code === IN_FAILED_TRANSACTION && isRetryable(failure)) return true
  }
  return false
}

/** Full jitter under a ceiling that doubles from 10 ms to one second. */
export function backOffMillis(failedAttempts: number): number {
  return Math.random() * Math.min(5 * 2 ** failedAttempts, 1000)
}
