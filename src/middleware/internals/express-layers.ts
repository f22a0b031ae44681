import type { IncomingMessage } from 'node:http'
import { types } from 'node:util'
import { toError } from '../lifecycle/errors.js'
import type { RequestTransaction } from '../lifecycle/request-transaction.js'
import { beforeScope, findScope, type RequestScope, type Track } from '../lifecycle/steps.js'
import { observe, warnOfMissingPart } from './private-parts.js'

/*
 * Makes each of an Express app's handlers a step of its request. Express keeps a handler in a layer, and calls
 * it through two methods of that layer. They are shadowed on the app's own layer objects, so no prototype
 * changes. A request that has passed none of the library's middleware goes through untouched.
 */

type Next = (signal?: unknown) => void
type Handle = (...args: unknown[]) => unknown

/** A router or a route. */
interface Stacked {
  stack?: Layer[]
  params?: Record<string, Handle[]>
}

interface Layer {
  handle: Handle & Stacked
  route?: Stacked
  [method: string]: unknown
}

interface App {
  parent?: App
  /** Only Express 4 has these two, and there `router` throws. */
  lazyrouter?: unknown
  _router?: Stacked
  router?: Stacked
}

/** What must happen when a request moves on without the handler of its transaction. */
export interface OpenTransaction {
  readonly transaction: RequestTransaction
  readonly onGiveUp: () => void
}

const METHODS = [
  { request: 'handleRequest', error: 'handleError', dropsPromises: false },
  { request: 'handle_request', error: 'handle_error', dropsPromises: true },
]

/** Requests, apps, layers and `param` callbacks that have been dealt with. */
const guarded = new WeakSet<object>()
/** A router makes one `next` for each request that enters it, so a `next` belongs to one track. */
const trackOfNext = new WeakMap<Next, Track>()
const transactionsOf = new WeakMap<IncomingMessage, Map<Track, OpenTransaction>>()

/** Makes sure that every later handler of this request is a step, in whichever router or sub-app it lies. */
export function guardExpressRequest(
  req: IncomingMessage & { app?: unknown },
  next: Next,
  track: Track,
): void {
  if (!trackOfNext.has(next)) trackOfNext.set(next, track)
  if (guarded.has(req)) return
  guarded.add(req)
  let lastApp: unknown
  // A router assigns `params` before each layer. By then `req.app` is the sub-app that the request has entered.
  observe(req, 'params', () => {
    if (req.app !== lastApp) guardApp((lastApp = req.app) as App | undefined)
  })
  // This finds the routes of a router that is hidden in a function.
  observe<Stacked>(req, 'route', (route) => guardStack(route))
}

/** Tells the guard of a transaction that has just begun around `handler`. */
export function guardTransaction(req: IncomingMessage, handler: unknown, open: OpenTransaction): void {
  const transactions = transactionsOf.get(req) ?? new Map<Track, OpenTransaction>()
  transactionsOf.set(req, transactions.set(open.transaction.handler.track!, open))
  guardStack(handler as Stacked)
}

function guardApp(app: App | undefined): void {
  // A bare router, or Connect, has no app.
  for (; app; app = app.parent) {
    const router = app.lazyrouter ? app._router : app.router
    if (!Array.isArray(router?.stack)) return warnOfMissingPart('Express', "the app's router")
    guardStack(router)
  }
}

/** Guards the layers that are new since the last request, and all that lies beneath them. */
function guardStack(owner: Stacked | undefined): void {
  if (!Array.isArray(owner?.stack)) return
  for (const layer of owner.stack) if (!guarded.has(layer)) guardLayer(layer)
  for (const name in owner.params) {
    const callbacks = owner.params[name]!
    callbacks.forEach((callback, index) => guarded.has(callback) || (callbacks[index] = guardParam(callback)))
  }
}

function guardParam(callback: Handle): Handle {
  const asStep: Handle = (req, ...rest) => {
    const track = findScope(req as object)?.currentTrack()
    const call = (): unknown => callback(req, ...rest)
    return track ? track.step(call) : beforeScope(req as object, call)
  }
  guarded.add(asStep)
  return asStep
}

function guardLayer(layer: Layer): void {
  guarded.add(layer)
  const names = METHODS.find(({ request, error }) => layer[request] && layer[error])
  if (!names) return warnOfMissingPart('Express', "the methods of a router's layer")
  shadow(layer, names.request, false, names.dropsPromises)
  shadow(layer, names.error, true, names.dropsPromises)
  guardStack(layer.route ?? layer.handle)
}

function shadow(layer: Layer, method: string, isForErrors: boolean, dropsPromises: boolean): void {
  const own = Object.hasOwn(layer, method) ? layer[method] : undefined
  const value = (...args: unknown[]): unknown => {
    const original = (own ?? (Object.getPrototypeOf(layer) as Layer)[method]) as Handle
    const req = args.at(-3) as IncomingMessage
    const scope = findScope(req)
    if (!scope) return beforeScope(req, () => original.apply(layer, args))
    // An error handler takes four arguments. Express passes over a layer of the wrong kind.
    if (isForErrors !== layer.handle.length > 3) return original.apply(layer, args)

    const track = trackFor(scope, args.at(-1) as Next, isForErrors)
    const transactions = transactionsOf.get(req)
    if (transactions) giveUpInside(track, transactions, isForErrors ? args[0] : undefined)
    guardStack(layer.route ?? layer.handle)
    const transaction = transactions?.get(track)?.transaction
    const self =
      !layer.route && (transaction || dropsPromises) ? watched(layer, transaction, dropsPromises) : layer
    const call = (): unknown => original.apply(self, args)
    return isForErrors ? track.errorStep(call) : track.step(call)
  }
  Object.defineProperty(layer, method, { configurable: true, writable: true, value })
}

function trackFor(scope: RequestScope, next: Next, isForErrors: boolean): Track {
  const known = trackOfNext.get(next)
  // An unknown router that is called from nowhere is hidden in a function, or lies above the `session`.
  const track = scope.currentTrack(known ?? (isForErrors ? scope.root : scope.innermost))
  if (!known) trackOfNext.set(next, track)
  return !known || known.contains(track) ? track : known
}

/** A layer outside a transaction is about to run while that is open, as when a timeout calls `next`. */
function giveUpInside(track: Track, transactions: Map<Track, OpenTransaction>, error: unknown): void {
  for (const [inner, { transaction, onGiveUp }] of [...transactions].reverse()) {
    if (inner === track || !track.contains(inner)) continue
    if (transaction.giveUp(error)) onGiveUp()
  }
}

/**
 * A stand-in for `layer` whose handler's promise is watched. A transaction must know whether its handler is at
 * work. And Express 4 ignores the promise, so a statement that rejects because the client has left would crash
 * the process.
 */
function watched(layer: Layer, transaction: RequestTransaction | undefined, dropsPromises: boolean): Layer {
  const { handle } = layer
  function call(args: unknown[], next: Next): unknown {
    let forwarded: unknown
    const result = handle(...args, dropsPromises ? (signal?: unknown) => next((forwarded = signal)) : next)
    // A thenable that is no promise may start its work anew at each `then`.
    if (!types.isPromise(result)) return result
    transaction?.handler.watch(result)
    // A package such as express-async-errors may have forwarded the error already.
    if (dropsPromises)
      result.catch((error: unknown) => (error && error === forwarded) || next(asExpressError(error)))
    return result
  }
  const value =
    handle.length > 3
      ? (error: unknown, req: unknown, res: unknown, next: Next): unknown => call([error, req, res], next)
      : (req: unknown, res: unknown, next: Next): unknown => call([req, res], next)
  return Object.create(layer, { handle: { value } }) as Layer
}

/** Error handlers get what was thrown, unless `next` would not take it for an error. */
export function asExpressError(thrown: unknown): unknown {
  return !thrown || thrown === 'route' || thrown === 'router' ? toError(thrown) : thrown
}
