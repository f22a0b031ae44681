import type { Session } from '../../types.js'

/** One request and its response, as the lifecycle sees them on any kind of server. */
export interface HttpExchange {
  /** The object that stands for the request. Its scope is kept under it. */
  readonly request: object
  /** The method and path, without the query string, which may hold secrets. */
  readonly name: string
  /** Why nothing more can reach the client, if so. */
  readonly gone: Error | undefined
  /** Whether the response's headers have been sent. */
  readonly hasBegun: boolean
  /** Whether the response has been ended. */
  readonly hasEnded: boolean
  /** Makes the request's and response's callbacks keep their scope. Called in each session and transaction. */
  keepScopes(): void
  /** Calls `listener` once the response is closed, complete or not: at once if it already is. */
  onClose(listener: () => void): void
  /** Calls `listener` when the response is ended, or the connection has left HTTP behind. */
  onEnd(listener: () => void): void
  /** Calls `listener` when the handler has handed over its response, which may not have ended yet. */
  onHandOver(listener: () => void): void
  /** Reports the session's `stats` in the `Server-Timing` header. */
  addServerTiming(session: Session): void
  /** Keeps the response from being complete until the transaction's outcome is known. */
  hold(listener: AnswerListener): HeldResponse
}

/** Is told when a held response is answered. */
export interface AnswerListener {
  /** Somebody is about to end the response. It is called in their async context. */
  answering(): void
  /** The whole response is held. */
  answered(): void
}

/** Whether an answer with this status, below 400, may be sent by the caller after a failure. */
export type AdmitsSuccess = (status: number) => boolean

/** A response that waits for its transaction. */
export interface HeldResponse {
  /** The status that the client has been, or is going to be, sent. */
  readonly status: number
  /** What the handler had made the status when it ended the response, perhaps too late to be sent. */
  readonly statusAtEnd: number | undefined
  /** Whether a stream was piped into it. Such a stream ends the response from any async context. */
  readonly isPiped: boolean
  /** Whether something has begun to wait for it to finish since it was held. */
  readonly isAwaited: boolean
  /** Sends what was held. */
  release(): void
  /**
   * Throws away what was held, and frees the response for an error. If the headers are out, it breaks the
   * response off. `forget` drops the framework's own record of the answer. With `keepHeaders`, the headers of a
   * handler that never answered stay, since they may be meant for this very error.
   */
  discard(error: unknown, how: { keepHeaders: boolean; forget(): void }): void
  /** From now on a second answer is ignored, and a success that is not admitted becomes a plain error. */
  guard(admits: AdmitsSuccess): void
  /** Ends the response in such a way that the client cannot take it for complete. */
  breakOff(error: Error): void
}
