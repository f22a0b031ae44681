import { Readable } from 'node:stream'
import { StreamableFile, type CallHandler, type ExecutionContext, type NestInterceptor } from '@nestjs/common'
import { Observable, tap, type Subscriber } from 'rxjs'
import { scopeBody } from '../middleware/lifecycle/body-stream.js'
import { toError } from '../middleware/lifecycle/errors.js'
import type { Identify } from '../middleware/lifecycle/options.js'
import { captureContexts } from '../session/als-context.js'
import type { Platform } from './platforms.js'
import { runRouteTransaction } from './route-transaction.js'
import type { Routes } from './routes.js'

/** The first interceptor of every route. It applies `runAs`, and then the route's `@Transactional`. */
export class AmbientInterceptor implements NestInterceptor {
  readonly #identify: Identify<object> | undefined
  readonly #platform: Platform
  readonly #routes: Routes

  constructor(identify: Identify<object> | undefined, platform: Platform, routes: Routes) {
    this.#identify = identify
    this.#platform = platform
    this.#routes = routes
  }

  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    if (context.getType() !== 'http') return next.handle()
    const identify = this.#identify
    return new Observable((subscriber) => {
      const proceed = (): void => this.#handle(context, next, subscriber)
      const refuse = (error: unknown): void => subscriber.error(error ?? toError(error))
      if (identify) this.#platform.runAs(context.getArgs<[object, object]>(), identify, { proceed, refuse })
      else proceed()
    })
  }

  #handle(context: ExecutionContext, next: CallHandler, subscriber: Subscriber<unknown>): void {
    const route = this.#routes.transactional(context)
    if (!route) return void answerOf(next).subscribe(subscriber)
    runRouteTransaction(this.#platform, context.getArgs<[object, object]>(), route, {
      answer: () => answerOf(next),
      subscriber,
      filter: (error) => this.#routes.filter(context, error),
    })
  }
}

/** What the rest of the route answers. Nest reads a stream in that answer later, so it is tied to this scope. */
function answerOf(next: CallHandler): Observable<unknown> {
  const inScope = captureContexts()
  return next.handle().pipe(
    tap((value) => {
      const stream: unknown = value instanceof StreamableFile ? value.getStream() : value
      if (stream instanceof Readable) inScope(() => scopeBody(stream))
    }),
  )
}
