import { foldName } from '../setting-values.js'

/** Whom work is done for. */
export interface Identity {
  /**
   * PostgreSQL settings for each statement, such as `{ 'app.tenant': '42', role: 'app_user' }`. The values
   * are strings.
   */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- Only `any` lets an interface type in.
  readonly settings?: Readonly<Record<string, any>> | undefined
  /** The sessions of one group share one place in the pool's queue. Usually the tenant. */
  readonly group?: string | undefined
}

/** An identity as the library keeps it: checked, copied and frozen. */
export interface FrozenIdentity {
  readonly settings?: Readonly<Record<string, string>>
  readonly group?: string
}

export const NOBODY: FrozenIdentity = Object.freeze({})

/** The names of the settings that `over` would add to `base`, or give another value. */
export function changedSettings(base: FrozenIdentity, over: Identity): string[] {
  if (!over.settings) return []
  const inForce = new Map(Object.entries(base.settings ?? {}).map(([name, value]) => [foldName(name), value]))
  return Object.keys(over.settings).filter((name) => inForce.get(foldName(name)) !== over.settings![name])
}

/** Lays `over` on `base`. Where that changes no setting, the result shares `base.settings`. */
export function overlay(base: FrozenIdentity, over: Identity): FrozenIdentity {
  const group = over.group ?? base.group
  let { settings } = base
  if (!settings) {
    if (over.settings && Object.keys(over.settings).length > 0) settings = Object.freeze({ ...over.settings })
  } else if (changedSettings(base, over).length > 0) {
    const replaced = new Set(Object.keys(over.settings!).map(foldName))
    const kept = Object.entries(settings).filter(([name]) => !replaced.has(foldName(name)))
    settings = Object.freeze({ ...Object.fromEntries(kept), ...over.settings })
  }
  if (settings === base.settings && group === base.group) return base
  return Object.freeze({ ...(settings && { settings }), ...(group !== undefined && { group }) })
}
