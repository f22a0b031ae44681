import { captureContexts, Context, withoutContexts, type Captured } from '../../session/als-context.js'
import type { Database } from '../../types.js'

/*
 * A request owns its scope.
 *
 * The async context cannot be trusted between two handlers. A middleware that calls `next` from a callback of
 * its own client or queue passes on the context in which that client's socket was opened. That is another
 * request's, or an older one of this request, or none.
 *
 * So each call of a middleware, hook or handler is a step, and puts a mark of its own into the async context.
 * If the next handler is called with the latest step's mark, its context descends from that step and is kept,
 * with any `db.run` or transaction that was started on the way. If not, it runs in the latest step's scope.
 */

/** One call of a middleware, a hook or a handler. */
export interface Step {
  readonly track: Track
  /** Counts the steps of one request, from 1. */
  readonly number: number
  /** Runs a function in the scope in which the step began. */
  inScope: Captured
}

const currentStep = new Context<Step>()
const scopes = new WeakMap<object, RequestScope>()

/**
 * A run of steps, each of which takes its scope from the one before. A request has one track, and each of its
 * transactions has another. A handler that outlives its transaction thus stays in it and is refused, while
 * the error handlers go on outside.
 */
export class Track {
  readonly request: RequestScope
  readonly parent: Track | undefined
  #latest!: Step
  /** The step that was at work when an error came from elsewhere, such as a timeout. It may yet go on. */
  #interrupted: Step | undefined

  /** Starts in the current scope. */
  constructor(request: RequestScope, parent: Track | undefined) {
    this.request = request
    this.parent = parent
    this.adopt(() => {})
  }

  /** Whether the caller's context descends from this track's latest step. */
  get isCurrent(): boolean {
    const step = currentStep.current
    return step !== undefined && (step === this.#latest || step === this.#interrupted)
  }

  /** Whether `other` is this track, or lies inside it. */
  contains(other: Track | undefined): boolean {
    while (other && other !== this) other = other.parent
    return other === this
  }

  /** Runs `fn` in the caller's scope if that descends from the latest step, and else in that step's scope. */
  resume<R>(fn: () => R): R {
    return this.isCurrent ? fn() : this.#latest.inScope(fn)
  }

  /** Runs `fn` as the next step, in the scope that `resume` gives. */
  step<R>(fn: () => R): R {
    return this.resume(() => this.adopt(fn))
  }

  /** As `step`, for an error handler, which may start while the latest step is still at work. */
  errorStep<R>(fn: () => R): R {
    const interrupted = this.#interrupted ?? (this.isCurrent ? undefined : this.#latest)
    return this.step(() => {
      this.#interrupted = interrupted
      return fn()
    })
  }

  /** Runs `fn` as the next step, in the caller's scope. Only for a scope that the library has just made. */
  adopt<R>(fn: () => R): R {
    const step: Step = { track: this, number: ++this.request.steps, inScope: withoutContexts }
    return currentStep.run(step, () => {
      step.inScope = captureContexts()
      this.#latest = step
      this.#interrupted = undefined
      return fn()
    })
  }
}

/** What one request knows of its own scope, whatever the async context says. */
export class RequestScope {
  /** How many steps it has taken. */
  steps = 0
  /** The track outside all of its transactions. */
  readonly root: Track = new Track(this, undefined)
  /** The track of its innermost transaction that has not handed the request on, or else `root`. */
  innermost: Track = this.root
  /** The Databases whose middleware it has passed, each with the `after` option in force. */
  readonly databases = new Map<Database, { after?: string | undefined }>()

  /** The step of this request that the caller's context descends from, if any. */
  get callerStep(): Step | undefined {
    const step = currentStep.current
    return step?.track.request === this ? step : undefined
  }

  /** The track that the caller is on. A caller whose context tells nothing is taken to be on `otherwise`. */
  currentTrack(otherwise: Track = this.innermost): Track {
    const track = this.callerStep?.track
    return track?.isCurrent ? track : otherwise
  }

  /** Captures the caller's scope if it belongs to this request, and else that of the latest step. */
  capture(): Captured {
    return this.callerStep ? captureContexts() : this.innermost.resume(captureContexts)
  }
}

/** The scope of a request, if it has passed any of the library's middleware. */
export function findScope(request: object): RequestScope | undefined {
  return scopes.get(request)
}

/** The scope of a request. The first call makes it from the caller's, unless that is another request's. */
export function scopeOf(db: Database, request: object): RequestScope {
  let scope = scopes.get(request)
  if (scope) return scope
  const { session } = db
  const isForeign = currentStep.current?.inScope(() => db.session === session)
  scope = isForeign ? withoutContexts(() => new RequestScope()) : new RequestScope()
  scopes.set(request, scope)
  return scope
}

/** The context that each request was first seen in. */
const arrivals = new WeakMap<object, { readonly step: Step | undefined; readonly inScope: Captured }>()

/**
 * Runs middleware that comes ahead of the library's own, such as a session store. Its request has no scope
 * yet. If it is called in another request's, it runs in the context that its own request arrived in.
 */
export function beforeScope<R>(request: object, fn: () => R): R {
  const step = currentStep.current
  const arrival = arrivals.get(request)
  if (!arrival) arrivals.set(request, { step, inScope: captureContexts() })
  return arrival && step && step !== arrival.step ? arrival.inScope(fn) : fn()
}
