import { warn } from '../diagnostics.js'
import { checkFunction } from '../options.js'
import type { CustomConnection } from '../pool/source.js'
import { Runtime } from '../session/runtime.js'
import type { Client } from '../wire/pg-private.js'
import { checkDomain } from './domain.js'
import { callbacksOf, type Callbacks, type InstallOptions } from './options.js'
import type { CompatSession } from './public-session.js'
import { DomainSession } from './session.js'

export type Connect = () => CustomConnection | PromiseLike<CustomConnection>

/** Attaches a new session to a domain. `show` gives a session in the form that the callbacks are to get. */
export function attach(
  domain: object,
  connect: Connect,
  options: InstallOptions | null | undefined,
  show: (session: CompatSession) => CompatSession,
): void {
  checkDomain('install', domain)
  checkFunction('install', connect)
  const given = callbacksOf(options ?? {}, warn)
  const on: Callbacks = {
    ...given,
    onSubsessionStart: (parent, child) => given.onSubsessionStart(show(parent), show(child)),
    onSubsessionFinish: (parent, child) => given.onSubsessionFinish(show(parent), show(child)),
  }
  const runtime = new Runtime(async () => distinct(await connect()), {
    maxConcurrency: options?.maxConcurrency ?? 0,
  })
  const scope = runtime.open({})
  // Nothing tells when a domain is done with, and work that outlives a session still runs.
  scope.session.endWithItsWork()
  new DomainSession(scope, domain, { on, waiting: 0 }).assign(domain)
}

/** The core takes one object for one connection, and a test double is often handed to several at once. */
function distinct(given: CustomConnection): CustomConnection {
  const client = given?.connection as Client | undefined
  if (typeof client?.query !== 'function' || client.on || typeof given.release !== 'function') return given
  return { connection: { query: client.query.bind(client) }, release: (error) => given.release(error) }
}
