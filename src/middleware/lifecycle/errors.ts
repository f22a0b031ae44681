import { types } from 'node:util'
import { DeadlineExceeded } from '../../errors.js'

/**
 * Whether a handler that failed with this error may have set its headers for it. A deadline that hits a query
 * makes the handler throw too, but it never saw that coming.
 */
export function keepsHeaders(error: unknown): boolean {
  return !(error instanceof DeadlineExceeded)
}

/** Frameworks take some thrown values, such as `undefined`, for no error at all. */
export function toError(thrown: unknown): Error {
  const isError = thrown instanceof Error || types.isNativeError(thrown)
  return isError ? thrown : new Error('The request failed', { cause: thrown })
}

/** The error status that `error` asks for, or else 500. */
export function statusOf(error: unknown): number {
  const { status, statusCode } = Object(error) as { status?: unknown; statusCode?: unknown }
  const given = status ?? statusCode
  return typeof given === 'number' && given >= 400 && given <= 599 ? given : 500
}

export function isSuccess(status: number): boolean {
  return status < 400
}

export function isRedirect(status: number): boolean {
  return status >= 300 && status < 400
}

/** Fails a transaction whose streamed body has not been read for `millis`. */
export function bodyNotSent(millis: number): Error {
  return new Error(
    `transactional: nothing read the streamed body for ${millis} ms. Its transaction stays open until the body ` +
      'is sent, so earlier middleware must not wait for its locks after next(). Use db.afterCommit() for that work.',
  )
}
