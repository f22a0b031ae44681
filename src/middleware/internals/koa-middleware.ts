import type { Context } from 'koa'
import { beforeScope, findScope } from '../lifecycle/steps.js'
import { observe, warnOfMissingPart } from './private-parts.js'

/*
 * Makes each middleware of a Koa app a step of its request. Koa and @koa/router read their lists of middleware
 * anew for each request, so the entries are replaced in place.
 */

type Middleware = (ctx: Context, next: unknown) => unknown

/** Requests and middleware that have been dealt with. */
const guarded = new WeakSet<object>()

/** Makes sure that every later middleware of this request is a step, those of its routes included. */
export function guardKoaRequest(ctx: Context): void {
  if (guarded.has(ctx)) return
  guarded.add(ctx)
  guardList(ctx.app?.middleware, 'Koa', "the app's middleware")
  // A router notes its matches and then itself on the context, before it reads the middleware of those matches.
  observe(ctx, 'router', () => {
    const { matched } = ctx as { matched?: { stack?: unknown }[] }
    if (Array.isArray(matched))
      for (const { stack } of matched) guardList(stack, '@koa/router', "a route's middleware")
  })
}

function guardList(list: unknown, framework: string, part: string): void {
  if (!Array.isArray(list)) return warnOfMissingPart(framework, part)
  list.forEach(
    (middleware: Middleware, index) => guarded.has(middleware) || (list[index] = asStep(middleware)),
  )
}

/** A proxy keeps the name and the properties, by which routers and tracers know their own middleware. */
function asStep(middleware: Middleware): Middleware {
  const step = new Proxy(middleware, {
    apply(target, self, args: Parameters<Middleware>): unknown {
      // All that comes after `transactional` lies inside it, so a middleware is always on the innermost track.
      const request: object | undefined = args[0]?.req
      const call = (): unknown => target.apply(self, args)
      if (!request) return call()
      const track = findScope(request)?.innermost
      return track ? track.step(call) : beforeScope(request, call)
    },
  })
  guarded.add(step)
  return step
}
