import { warnOnce } from '../../warnings.js'

/** Calls `listener` with the value that `target[key]` has now, and with each that is assigned to it later. */
export function observe<Value>(
  target: object,
  key: string,
  listener: (value: Value | undefined) => void,
): void {
  const found = Object.getOwnPropertyDescriptor(target, key)
  let value = Reflect.get(target, key) as Value | undefined
  listener(value)
  Object.defineProperty(target, key, {
    configurable: true,
    enumerable: true,
    get: (): unknown => (found?.get ? found.get.call(target) : value),
    set(assigned: Value): void {
      found?.set?.call(target, assigned)
      listener((value = assigned))
    },
  })
}

const warned = new Set<string>()

/** Says that a framework lacks a private part on which the request's hold on its scope depends. */
export function warnOfMissingPart(framework: string, part: string): void {
  // This is called for every request, and `warnOnce` reads the stack each time.
  if (warned.has(framework + part)) return
  warned.add(framework + part)
  warnOnce(
    'SCOPE_NOT_GUARDED',
    `pg-ambient cannot find ${part} in this version of ${framework}. A handler that is called from another ` +
      "library's callback MAY RUN AS ANOTHER REQUEST OR TENANT. Bind such callbacks with db.session.bind(), " +
      'and report this with your version.',
  )
}

/** The key of a property that a package keeps under a symbol of its own, found by the symbol's description. */
export function privateKey(owner: object, description: string): symbol | undefined {
  return Object.getOwnPropertySymbols(owner).find((symbol) => symbol.description === description)
}

/** The value under `privateKey`. */
export function privatePart<Value>(owner: object, description: string): Value | undefined {
  const key = privateKey(owner, description)
  return key && (Reflect.get(owner, key) as Value)
}
