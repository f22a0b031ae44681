import { captureContexts, type Captured } from '../../session/als-context.js'
import { changedSettings } from '../../session/identity.js'
import type { Database, Identity } from '../../types.js'
import { scopeOf } from './steps.js'

/** The rest of a request, after `session` or `runAs`. */
export interface Continuation {
  /**
   * Hands the request on, in the new scope. If the settings have changed, `inEarlierScope` runs a function with
   * the old ones, which is where the later work of earlier middleware belongs.
   */
  readonly proceed: (inEarlierScope?: Captured) => void
  /** Fails the request, with the error that kept it from going on or that `proceed` threw. */
  readonly refuse: (error: unknown) => void
}

/** Runs the rest of a request as the identity that `identify` gives. */
export function runRequestAs(
  db: Database,
  request: object,
  identify: () => Identity | PromiseLike<Identity>,
  rest: Continuation,
): void {
  const scope = scopeOf(db, request)
  const track = scope.currentTrack()
  if (!scope.databases.has(db)) scope.databases.set(db, {})

  async function run(): Promise<void> {
    const identity: Identity | undefined = await identify()
    if (identity === undefined) {
      throw new TypeError('runAs: the function gave no identity. To change nothing, return {}.')
    }
    const inEarlierScope = captureContexts()
    await db.runAs(identity, () => {
      const changed = inEarlierScope(() => changesSettings(db, identity))
      track.adopt(() => rest.proceed(changed ? inEarlierScope : undefined))
    })
  }
  track.step(run).catch(rest.refuse)
}

/** Whether `identity` would add a setting to those in force, or give one another value. */
export function changesSettings(db: Database, identity: Identity): boolean {
  return changedSettings(db.session?.identity ?? {}, identity).length > 0
}
