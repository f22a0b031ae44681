import type { Database } from '../types.js'

/** Binds `fn` to the scope that is current now. Outside a session there is none to keep. */
export function inCurrentScope<Args extends unknown[], Result>(
  db: Database,
  fn: (...args: Args) => Result,
): (...args: Args) => Result {
  return db.session?.bind(fn) ?? fn
}
