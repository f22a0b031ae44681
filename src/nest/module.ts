import {
  Inject,
  type DynamicModule,
  type FactoryProvider,
  type ModuleMetadata,
  type Provider,
} from '@nestjs/common'
import { ApplicationConfig, HttpAdapterHost, ModulesContainer } from '@nestjs/core'
import {
  sessionOptions,
  type Identify,
  type PerRequest,
  type RequestSessionOptions,
} from '../middleware/lifecycle/options.js'
import { checkOptions, rules, type Rules } from '../options.js'
import type { Database } from '../types.js'
import { DATABASE, runningDatabases } from './database.js'
import { guardEnhancers } from './enhancers.js'
import { AmbientInterceptor } from './interceptor.js'
import { mountOn, type Platform } from './platforms.js'
import { Routes } from './routes.js'

/* eslint-disable @typescript-eslint/no-explicit-any -- The request's type is the adapter's, and a factory's arguments are what it injects. */

/** What `AmbientModule.forRoot` takes. */
export interface AmbientModuleOptions {
  /** The module ends it when the app shuts down. */
  db: Database
  /** The options of each request's session, or a function of the request that returns them. */
  session?: PerRequest<any, RequestSessionOptions> | undefined
  /** Gives the identity that the rest of a request runs as. It is called after the guards, and may query. */
  runAs?: Identify<any> | undefined
}

/** What `AmbientModule.forRootAsync` takes. */
export interface AmbientModuleAsyncOptions {
  /** The modules that export what is injected. */
  imports?: ModuleMetadata['imports']
  /** The providers that `useFactory` is called with. */
  inject?: FactoryProvider['inject']
  useFactory: (...injected: any[]) => AmbientModuleOptions | PromiseLike<AmbientModuleOptions>
}

const OPTIONS = Symbol('the options of AmbientModule.forRoot()')

const anArray = { expected: 'an array', accepts: Array.isArray }
const asyncRules: Rules = { imports: anArray, inject: anArray, useFactory: rules.function }
const DATABASE_EXPECTED = 'a Database from createDatabase()'
const moduleRules: Rules = {
  db: {
    expected: DATABASE_EXPECTED,
    accepts: (value) => typeof (value as Partial<Database> | null)?.runTransaction === 'function',
  },
  session: { expected: 'an object or a function', accepts: (value) => Object(value) === value },
  runAs: rules.function,
}

/** The apps that have the module, each known by its config. */
const apps = new WeakSet<ApplicationConfig>()

/**
 * A global module that gives each HTTP request a session, and provides the Database to `@InjectDatabase`,
 * `@Transactional` and `@Atomic`. Import it once, in the root module.
 */
export class AmbientModule {
  readonly #options: AmbientModuleOptions
  readonly #adapterHost: HttpAdapterHost
  readonly #config: ApplicationConfig
  readonly #modules: ModulesContainer
  #platform: Platform | undefined

  static forRoot(options: AmbientModuleOptions): DynamicModule {
    return define({ provide: OPTIONS, useValue: checked('AmbientModule.forRoot', options) })
  }

  /** As `forRoot`, with options that come from other providers. */
  static forRootAsync(options: AmbientModuleAsyncOptions): DynamicModule {
    const where = 'AmbientModule.forRootAsync'
    checkOptions(where, options, asyncRules)
    if (!options?.useFactory) throw new TypeError(`${where}: option "useFactory" must be a function`)
    const { imports, inject, useFactory } = options
    const factory = async (...injected: unknown[]): Promise<unknown> =>
      checked(where, await useFactory(...injected))
    return { ...define({ provide: OPTIONS, inject, useFactory: factory }), imports }
  }

  /** Only Nest calls this. */
  constructor(
    options: AmbientModuleOptions,
    adapterHost: HttpAdapterHost,
    config: ApplicationConfig,
    modules: ModulesContainer,
  ) {
    if (apps.has(config)) throw new TypeError('AmbientModule: import it once, in the root module')
    apps.add(config)
    this.#options = options
    this.#adapterHost = adapterHost
    this.#config = config
    this.#modules = modules
    runningDatabases.add(options.db)
    // The session goes ahead of whatever `app.use` adds. A testing module gets its adapter later.
    if (adapterHost.httpAdapter) this.#mount()
    else adapterHost.init$?.subscribe(() => adapterHost.httpAdapter && this.#mount())
  }

  /** Nest calls this in an HTTP app, once the app has its filters and interceptors and before it has routes. */
  configure(): void {
    const { db, runAs } = this.#options
    const routes = new Routes(db, this.#modules, this.#config, this.#adapterHost.httpAdapter)
    guardEnhancers(this.#config, this.#modules, routes)
    // As the first, it sees what every other interceptor does to the answer, and they all run as the tenant.
    this.#config.getGlobalInterceptors().unshift(new AmbientInterceptor(runAs, this.#mount(), routes))
  }

  /** Nest calls this after the HTTP server has closed, and after the modules that are not global. */
  async onApplicationShutdown(): Promise<void> {
    runningDatabases.delete(this.#options.db)
    await this.#options.db.end()
  }

  #mount(): Platform {
    return (this.#platform ??= mountOn(
      this.#adapterHost.httpAdapter,
      this.#options.db,
      this.#options.session,
    ))
  }
}

for (const [index, token] of [OPTIONS, HttpAdapterHost, ApplicationConfig, ModulesContainer].entries()) {
  Inject(token)(AmbientModule, undefined, index)
}

function checked(where: string, options: AmbientModuleOptions): AmbientModuleOptions {
  checkOptions(where, options, moduleRules)
  if (!options?.db) throw new TypeError(`${where}: option "db" must be ${DATABASE_EXPECTED}`)
  sessionOptions(options.db, options.session)
  return { ...options }
}

function define(options: Provider): DynamicModule {
  return {
    module: AmbientModule,
    global: true,
    providers: [
      options,
      { provide: DATABASE, inject: [OPTIONS], useFactory: ({ db }: AmbientModuleOptions) => db },
    ],
    exports: [DATABASE],
  }
}
