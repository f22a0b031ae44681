import type { ArgumentsHost, CallHandler, ExceptionFilter, NestInterceptor } from '@nestjs/common'
import type { ApplicationConfig, ModulesContainer } from '@nestjs/core'
import { from, Observable, type ObservableInput } from 'rxjs'
import type { RequestScope } from '../middleware/lifecycle/steps.js'
import { captureContexts, type Captured } from '../session/als-context.js'
import { requestScope } from './platforms.js'
import { routeTransactions } from './route-transaction.js'
import type { Routes } from './routes.js'

/*
 * Makes each interceptor and exception filter of an app a step of its request. Their methods are shadowed on the
 * app's own instances, so no prototype changes. Guards and pipes need nothing: Nest awaits them, which keeps the
 * async context.
 */

/** The keys under which `@UseInterceptors` and `@UseFilters` keep their arguments. */
const ENHANCER_METADATA = ['__interceptors__', '__exceptionFilters__']

/** An instance that a decorator was given serves every app that has its controller. */
const guarded = new WeakSet<object>()

/** Call it before Nest makes the routes, which is when it takes each filter's method. */
export function guardEnhancers(config: ApplicationConfig, modules: ModulesContainer, routes: Routes): void {
  const made = [...modules.values()]
    .flatMap(({ injectables }) => [...injectables.values()])
    .filter((wrapper) => wrapper.isDependencyTreeStatic())
    .map(({ instance }): unknown => instance)
  const given = routes.targets.flatMap((target) =>
    ENHANCER_METADATA.flatMap((key) => (Reflect.getMetadata(key, target) as unknown[] | undefined) ?? []),
  )
  for (const enhancer of [
    ...config.getGlobalInterceptors(),
    ...config.getGlobalFilters(),
    ...made,
    ...given,
  ]) {
    if (typeof enhancer !== 'object' || !enhancer || guarded.has(enhancer)) continue
    guarded.add(enhancer)
    if ('intercept' in enhancer) guardInterceptor(enhancer as NestInterceptor)
    if ('catch' in enhancer) guardFilter(enhancer as ExceptionFilter)
  }
}

function scopeOfHost(host: ArgumentsHost | undefined): RequestScope | undefined {
  return host?.getType?.() === 'http' ? requestScope(host.getArgByIndex<object>(0)) : undefined
}

/** An interceptor may call `next.handle()`, or subscribe to it, from another library's callback. */
function guardInterceptor(interceptor: NestInterceptor): void {
  const intercept = interceptor.intercept.bind(interceptor)
  shadow(interceptor, 'intercept', (context, next) => {
    const track = scopeOfHost(context)?.currentTrack()
    if (!track) return intercept(context, next)
    const guardedNext: CallHandler = {
      handle: () => track.resume(() => subscribedIn(captureContexts(), next.handle())),
    }
    return track.step(async () => subscribedIn(captureContexts(), await intercept(context, guardedNext)))
  })
}

function subscribedIn(inScope: Captured, source: ObservableInput<unknown>): Observable<unknown> {
  return new Observable((subscriber) => inScope(() => from(source).subscribe(subscriber)))
}

/** Nest calls a filter in the context in which the route began, which is before `runAs`. */
function guardFilter(filter: ExceptionFilter): void {
  const original = filter.catch.bind(filter)
  shadow(filter, 'catch', (error, host): unknown => {
    const scope = scopeOfHost(host)
    if (!scope) return original(error, host)
    // Nest has failed to send the answer. The filter is called again once the transaction has rolled back.
    const transaction = routeTransactions.get(host.getArgByIndex(0))
    if (transaction?.isOpen) return transaction.fail(error)
    return (scope.callerStep?.track ?? scope.root).step((): unknown => original(error, host))
  })
}

function shadow<Owner, Key extends keyof Owner>(owner: Owner, key: Key, value: Owner[Key]): void {
  // A frozen instance cannot be guarded, and is left as it is.
  Reflect.defineProperty(owner as object, key, { configurable: true, writable: true, value })
}
