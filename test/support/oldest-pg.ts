// Preloaded under TEST_PG=oldest: imports of `pg` get the oldest version that we support.
import { register } from 'node:module'

const hooks = `
export function resolve(specifier, context, next) {
  const isPg = specifier === 'pg' || specifier.startsWith('pg/')
  return next(isPg ? 'pg-oldest' + specifier.slice(2) : specifier, context)
}`

register(`data:text/javascript,${encodeURIComponent(hooks)}`)

// Were the hook to stop working, the suites would pass on the newest version and prove nothing.
if ((await import('pg')).default !== (await import('pg-oldest')).default) {
  throw new Error('TEST_PG=oldest did not redirect "pg"')
}
