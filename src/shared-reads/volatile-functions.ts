import { outside } from '../session/als-context.js'
import type { Lease } from '../session/lease.js'
import { LoneStatement } from '../session/lone-statement.js'
import type { Runtime } from '../session/runtime.js'
import { now } from '../timers.js'
import { Statement } from '../wire/statement.js'
import type { LookUp } from './read-history.js'

/** A name counts if any function of that name is volatile, whatever its schema and its arguments. */
const VOLATILE = `SELECT wanted FROM pg_catalog.unnest($1::text[]) AS wanted
  WHERE EXISTS (SELECT FROM pg_catalog.pg_proc WHERE proname = wanted::name AND provolatile = 'v')`

class TimedStatement extends LoneStatement {
  millis = 0

  protected override answered({ grantedAt }: Lease): void {
    this.millis = now() - grantedAt
  }
}

/** Asks in a session of its own, so that no request pays for it. With no names it only times a round trip. */
export function lookUpIn(runtime: Runtime): LookUp {
  return (names) =>
    outside(async () => {
      const scope = runtime.open({ name: 'shareReads' })
      const statement = names.length > 0 ? new Statement(VOLATILE, [names]) : Statement.control('-- ping')
      const result = statement.promise<{ rows: { wanted: string }[] }>()
      const timed = new TimedStatement(scope, statement)
      timed.start()
      scope.session.endWithItsWork()
      const { rows } = await result
      return { volatile: rows.map(({ wanted }) => wanted), millis: timed.millis }
    })
}
