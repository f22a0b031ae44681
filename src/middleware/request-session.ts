import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Database, Session, SessionOptions } from '../types.js'
import { closeReason, isClosed, onClose } from './connection.js'
import { hasScopedListeners, scopeListeners } from './listeners.js'
import type { RequestSessionOptions } from './options.js'
import { inCurrentScope } from './scope.js'
import { addServerTiming } from './server-timing.js'

/** A handler may return without a word once its client has left. Its session must not last for ever. */
const ABANDONED_AFTER_MILLIS = 60_000

const optionsOf = new WeakMap<Session, SessionOptions>()

/** What the request's session needs from a framework. */
export interface SessionHost {
  /**
   * Handles the request, inside the session. A framework that knows when the handler has handed over its
   * response says so with `answered`: from then on a disconnect ends the session.
   */
  handle(answered: () => void): void
  /** Answers with the error that kept the session from starting, or that `handle` threw. */
  refuse(error: unknown): void
}

/**
 * Runs a request in a session of its own, which ends when the response does. An abort or a deadline reaches
 * the handler through its database calls; answering is left to it.
 */
export function runRequestSession(
  db: Database,
  req: IncomingMessage,
  res: ServerResponse,
  { cancelOnDisconnect, serverTiming, ...options }: RequestSessionOptions,
  host: SessionHost,
): void {
  const hadSession = hasScopedListeners(res)
  if (hadSession && db.session?.inTransaction) {
    return host.refuse(
      new TypeError('session: mount it before transactional, or its work would escape the transaction'),
    )
  }
  scopeListeners(db, req)
  scopeListeners(db, res)

  // A second `session` on one request must not shed the tenant that the first gave it.
  const outer = hadSession ? db.session && optionsOf.get(db.session) : undefined
  if (outer?.settings) options.settings = { ...outer.settings, ...options.settings }
  options.after ??= outer?.after
  options.name ??= defaultName(req)
  const disconnect = cancelOnDisconnect ? new AbortController() : undefined
  if (disconnect) {
    options.signal = options.signal ? AbortSignal.any([options.signal, disconnect.signal]) : disconnect.signal
  }

  let state: 'new' | 'handling' | 'answered' | 'ended' = 'new'
  let abandoned: NodeJS.Timeout | undefined
  let endSession: () => void

  function end(): void {
    state = 'ended'
    clearTimeout(abandoned)
    endSession()
  }

  function answered(): void {
    if (state !== 'handling') return
    state = 'answered'
    if (isClosed(req, res)) end()
  }

  function closed(): void {
    if (state === 'ended') return
    disconnect?.abort(closeReason(res))
    if (disconnect || state === 'answered') return end()
    // The handler is still at work. If it never ends the response, its deadline ends the session.
    if (options.timeoutMillis) return
    // Nothing calls `end` on a body that was cut off halfway.
    if (res.headersSent) return end()
    abandoned = setTimeout(end, ABANDONED_AFTER_MILLIS).unref()
  }

  function handle(): Promise<void> {
    state = 'handling'
    if (options.settings || options.after) optionsOf.set(db.session!, options)
    const ended = new Promise<void>((resolve) => (endSession = resolve))
    afterEnd(db, res, end)
    res.on('pipe', answered)
    onClose(req, res, closed)
    if (serverTiming && db.session) addServerTiming(res, db.session)
    try {
      host.handle(answered)
    } catch (error) {
      host.refuse(error)
    }
    return ended
  }

  db.run(handle, options).catch((error: unknown) => {
    if (state === 'new') host.refuse(error)
  })
}

/** The query string is left out: it may hold secrets, and names appear in logs and errors. */
function defaultName(req: IncomingMessage & { originalUrl?: string }): string {
  return `${req.method} ${(req.originalUrl ?? req.url ?? '').split('?', 1)[0]}`
}

function afterEnd(db: Database, res: ServerResponse, listener: () => void): void {
  // Earlier middleware does its last work here. That belongs to the session, whoever ends the response.
  const end = inCurrentScope(db, res.end.bind(res) as (...args: unknown[]) => ServerResponse)
  res.end = (...args: unknown[]): ServerResponse => {
    const result = end(
      ...args.map((arg) => (typeof arg === 'function' ? inCurrentScope(db, arg as () => void) : arg)),
    )
    listener()
    return result
  }
}
