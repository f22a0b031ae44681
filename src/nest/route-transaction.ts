import { types } from 'node:util'
import type { Observable, Subscriber } from 'rxjs'
import { isSuccess } from '../middleware/lifecycle/errors.js'
import type { RequestTransaction } from '../middleware/lifecycle/request-transaction.js'
import { currentRoute } from './decorators.js'
import type { Http, Platform } from './platforms.js'
import type { TransactionalRoute } from './routes.js'

/** One request's way through a route, as the first interceptor sees it. */
export interface RouteCall {
  /** Runs the other interceptors, the pipes and the method. */
  readonly answer: () => Observable<unknown>
  /** Nest's side. It sends the value that it is given, or gives the error to the route's filters. */
  readonly subscriber: Subscriber<unknown>
  /** Gives an error to the route's filters once `subscriber` is closed. */
  readonly filter: (error: unknown) => void
}

/** The transaction of each request that has one, until it has reported a failure. */
export const routeTransactions = new WeakMap<object, RequestTransaction>()

/**
 * Runs a route in a transaction that lasts until the response is ended, whether Nest ends it or the method does.
 * An error reaches the route's exception filters after the rollback.
 */
export function runRouteTransaction(
  platform: Platform,
  http: Http,
  route: TransactionalRoute,
  call: RouteCall,
): void {
  const [request] = http
  const { subscriber } = call
  const { commitIf = isSuccess, ...options } = route.optionsFor(request)
  /** What the method threw. An interceptor may turn that into an answer, which must not commit. */
  let thrown: { error: unknown } | undefined

  function commits(status: number): boolean {
    // A success would be a lie, so the error takes its place.
    if (thrown && isSuccess(status)) throw thrown.error
    return !thrown && commitIf(status)
  }

  function watch(transaction: RequestTransaction, method: () => unknown): unknown {
    try {
      const result = method()
      if (types.isPromise(result)) {
        transaction.handler.watch(result)
        result.catch((error: unknown) => (thrown ??= { error }))
      }
      return result
    } catch (error) {
      thrown ??= { error }
      throw error
    }
  }

  function handle(transaction: RequestTransaction): void {
    routeTransactions.set(request, transaction)
    let isDone = false
    let done: () => void
    transaction.handler.watch(new Promise<void>((resolve) => (done = resolve)))

    const subscription = currentRoute.run(
      { mark: route.mark, call: (method) => watch(transaction, method) },
      () =>
        call.answer().subscribe({
          next: (value) => subscriber.next(value),
          error(error: unknown): void {
            isDone = true
            done()
            transaction.fail(error)
          },
          complete(): void {
            isDone = true
            done()
            subscriber.complete()
          },
        }),
    )
    subscriber.add(() => {
      subscription.unsubscribe()
      // Nest drops an Observable whose client has left, and then may end the response as if it were complete.
      if (!isDone && transaction.isOpen) {
        transaction.fail(
          new DOMException('The route was stopped before it had answered', 'AbortError'),
          'reported',
        )
      }
    })
  }

  platform.transact(http, { ...options, commitIf: commits }, handle, (error) => {
    routeTransactions.delete(request)
    if (subscriber.closed) call.filter(error)
    else subscriber.error(error)
  })
}
