import { codeOf } from '../errors.js'
import { isStale } from '../pool/batch.js'

const CONFLICTS: unknown[] = ['40001', '40P01']
const IN_FAILED_TRANSACTION = '25P02'
/** Where the standard, TypeORM and Prisma keep the error that they wrap. */
const WRAPPED = ['cause', 'driverError', 'meta', 'driverAdapterError']

function* chain(error: unknown, depth = 0): Generator<Record<string, unknown>> {
  if (typeof error !== 'object' || error === null || depth > 16) return
  const link = error as Record<string, unknown>
  yield link
  for (const key of WRAPPED) yield* chain(link[key], depth + 1)
}

/**
 * Whether another attempt may succeed. `failure` is what aborted the transaction on the server: the
 * caller may have been handed only a later statement's complaint about that.
 */
export function isRetryable(error: unknown, failure?: unknown): boolean {
  for (const link of chain(error)) {
    const code = link.originalCode ?? codeOf(link)
    if (CONFLICTS.includes(code) || isStale(link)) return true
    if (code === IN_FAILED_TRANSACTION && isRetryable(failure)) return true
  }
  return false
}

/** Full jitter under a ceiling that doubles from 10 ms to one second. */
export function backOffMillis(failedAttempts: number): number {
  return Math.random() * Math.min(5 * 2 ** failedAttempts, 1000)
}
