import { captureContexts, type Captured } from '../../session/als-context.js'
import { startTimer, type Timer } from '../../timers.js'
import type { Database } from '../../types.js'
import type { HttpExchange } from './exchange.js'
import type { RequestSessionOptions } from './options.js'
import { changesSettings, type Continuation } from './request-identity.js'
import { scopeOf, type Track } from './steps.js'

/** A handler may return without a word once its client has left. Its session must not last for ever. */
const ABANDONED_AFTER_MILLIS = 60_000

/**
 * Runs the rest of a request in a session of its own, which ends when the response does. An abort or a
 * deadline reaches the handler through its database calls; answering is left to the handler.
 */
export function runRequestSession(
  db: Database,
  exchange: HttpExchange,
  options: RequestSessionOptions,
  rest: Continuation,
): void {
  const track = scopeOf(db, exchange.request).currentTrack()
  track.resume(() => openSession(db, exchange, track, options, rest))
}

function openSession(
  db: Database,
  exchange: HttpExchange,
  track: Track,
  { cancelOnDisconnect, serverTiming, settings, ...options }: RequestSessionOptions,
  rest: Continuation,
): void {
  // A second `session` on one request must not shed the tenant that the request has been given.
  const known = track.request.databases.get(db)
  const outer = known && db.session
  if (outer?.inTransaction) {
    return rest.refuse(
      new TypeError('session: mount it before transactional, or its work would escape the transaction'),
    )
  }
  const inOuterScope = outer && captureContexts()
  options.group ??= outer?.identity.group
  options.after ??= known?.after
  options.name ??= exchange.name
  track.request.databases.set(db, { after: options.after })

  const disconnect = cancelOnDisconnect ? new AbortController() : undefined
  if (disconnect) {
    options.signal = options.signal ? AbortSignal.any([options.signal, disconnect.signal]) : disconnect.signal
  }

  let started = false
  function proceed(inEarlierScope?: Captured): void {
    try {
      track.adopt(() => rest.proceed(inEarlierScope))
    } catch (error) {
      rest.refuse(error)
    }
  }

  function handle(): Promise<void> {
    started = true
    exchange.keepScopes()
    const over = untilOver(exchange, disconnect, options.timeoutMillis !== undefined)
    if (serverTiming) exchange.addServerTiming(db.session!)
    if (!changesSettings(db, { settings })) proceed()
    else {
      // The settings apply from here on, so what earlier middleware does later is not done as the tenant.
      const inEarlierScope = inOuterScope ?? captureContexts()
      db.runAs({ settings }, () => proceed(inEarlierScope)).catch(rest.refuse)
    }
    return over
  }

  db.run(handle, { ...options, settings: outer?.identity.settings }).catch((error: unknown) => {
    if (!started) rest.refuse(error)
  })
}

/** Fulfils when the request is over: its response has been ended, or nobody is left to end it. */
function untilOver(
  exchange: HttpExchange,
  disconnect: AbortController | undefined,
  hasDeadline: boolean,
): Promise<void> {
  return new Promise((resolve) => {
    let state: 'handling' | 'handed over' | 'over' = 'handling'
    let abandoned: Timer | undefined

    function end(): void {
      state = 'over'
      abandoned?.clear()
      resolve()
    }

    function closed(): void {
      if (state === 'over' || exchange.hasEnded) return end()
      disconnect?.abort(exchange.gone)
      if (disconnect || state === 'handed over') return end()
      // The handler is still at work. If it never ends the response, its deadline ends the session.
      if (hasDeadline) return
      // Nothing ends a body that was cut off halfway.
      if (exchange.hasBegun) return end()
      abandoned ??= startTimer(end, ABANDONED_AFTER_MILLIS).unref()
    }

    exchange.onEnd(end)
    exchange.onHandOver(() => {
      if (state !== 'handling') return
      state = 'handed over'
      if (exchange.gone) end()
    })
    exchange.onClose(closed)
  })
}
