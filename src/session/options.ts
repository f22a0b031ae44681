import type { Identity } from './identity.js'

export interface SessionOptions extends Identity {
  /** Connections that the session may hold at once. `0` or `Infinity`: no cap. Default: the database's. */
  maxConcurrency?: number | undefined
  /** Names the session in errors, logs and diagnostics events. */
  name?: string | undefined
  /** Aborts the session: its statements are cancelled and its transactions roll back. */
  signal?: AbortSignal | undefined
  /** Aborts the session with `DeadlineExceeded` after this long. */
  timeoutMillis?: number | undefined
  /** A token from `db.position()`. Replicas that have not replayed that far are passed over. */
  after?: string | undefined
}
