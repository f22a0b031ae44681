import type { ExecutionContext, Type } from '@nestjs/common'
import {
  ContextIdFactory,
  MetadataScanner,
  type AbstractHttpAdapter,
  type ApplicationConfig,
  type ModulesContainer,
  type NestContainer,
} from '@nestjs/core'
import { RouterExceptionFilters } from '@nestjs/core/router/router-exception-filters.js'
import { transactionOptions, type RequestTransactionOptions } from '../middleware/lifecycle/options.js'
import type { Database } from '../types.js'
import { markOf, type Mark } from './decorators.js'

/** The key under which `@Get` and its like keep a route's path. */
const PATH_METADATA = 'path'

/** A route with `@Transactional`. */
export interface TransactionalRoute {
  readonly mark: Mark
  readonly optionsFor: (request: object) => RequestTransactionOptions
}

/** What is known of an app's controllers and their routes. */
export class Routes {
  /** Each controller's class and each route's method. Nest keeps their decorators' metadata on them. */
  readonly targets: object[] = []
  readonly #transactional = new Map<object, TransactionalRoute>()
  readonly #controllers = new Map<object, { moduleKey: string; id: string }>()
  readonly #filters: RouterExceptionFilters

  /** Throws if a route's `@Transactional` has an option that a route cannot take. */
  constructor(
    db: Database,
    modules: ModulesContainer,
    config: ApplicationConfig,
    adapter: AbstractHttpAdapter,
  ) {
    this.#filters = new RouterExceptionFilters(
      { getModules: () => modules } as NestContainer,
      config,
      adapter,
    )
    for (const [moduleKey, { controllers }] of modules) {
      for (const { metatype, id } of controllers.values()) {
        if (!metatype) continue
        this.#controllers.set(metatype, { moduleKey, id })
        this.#addController(db, metatype as Type)
      }
    }
  }

  transactional(context: ExecutionContext): TransactionalRoute | undefined {
    return this.#transactional.get(context.getHandler())
  }

  /** Gives an error to the exception filters of a route, after Nest has finished with that route. */
  filter(context: ExecutionContext, error: unknown): void {
    const controller = context.getClass()
    const { moduleKey, id } = this.#controllers.get(controller) ?? {}
    const contextId = ContextIdFactory.getByRequest(
      context.switchToHttp().getRequest<Record<string, unknown>>(),
    )
    // Of the controller, Nest reads only the class.
    this.#filters
      .create(
        Object.create(controller.prototype as object) as object,
        context.getHandler() as () => void,
        moduleKey,
        contextId,
        id,
      )
      .next(error as Error, context)
  }

  #addController(db: Database, controller: Type): void {
    const prototype = controller.prototype as Record<string, object>
    this.targets.push(controller)
    for (const name of new MetadataScanner().getAllMethodNames(prototype)) {
      const method = prototype[name]!
      if (!Reflect.hasMetadata(PATH_METADATA, method)) continue
      this.targets.push(method)
      const mark = markOf(method)
      if (!mark) continue
      try {
        this.#transactional.set(method, { mark, optionsFor: transactionOptions(db, mark.options) })
      } catch (error) {
        throw new TypeError((error as Error).message.replace(/^transactional/, mark.where), { cause: error })
      }
    }
  }
}
