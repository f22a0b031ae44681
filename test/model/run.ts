// Runs a program on the library and writes down what its callers saw. It judges nothing.
import { setImmediate as immediate, setTimeout as timer } from 'node:timers/promises'
import type pg from 'pg'
import { type Database, TransactionAborted, TransactionClosed } from 'pg-ambient'
import { until } from '../support/wait.js'
import { type Call, type History, NEVER } from './history.js'
import { detaches, type Program, type SessionProgram, type Statement, type Step } from './programs.js'

export const SCHEMA = `
  CREATE UNLOGGED TABLE marks (id int, fails text, xid xid8 DEFAULT pg_current_xact_id());
  CREATE INDEX ON marks (xid);

  CREATE FUNCTION look(id int) RETURNS json LANGUAGE plpgsql AS $$ BEGIN
    RETURN json_build_object(
      'id', id,
      'tenant', coalesce(current_setting('app.tenant', true), ''),
      'sees', array(SELECT m.id FROM marks m WHERE xid = pg_current_xact_id() ORDER BY 1));
  END $$;

  CREATE FUNCTION mark(id int, fails text, seconds float) RETURNS json LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO marks VALUES (id, fails);
    IF seconds > 0 THEN PERFORM pg_sleep(seconds); END IF;
    IF fails = 'when run' THEN RAISE 'statement_%', id; END IF;
    RETURN look(id);
  END $$;

  CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'statement_%', NEW.id; END $$;
  CREATE CONSTRAINT TRIGGER refuse AFTER INSERT ON marks INITIALLY DEFERRED
    FOR EACH ROW WHEN (NEW.fails = 'at commit') EXECUTE FUNCTION refuse()`

/** Where a step stands in the program's text. The library's idea of the scope is never asked. */
interface Place {
  session: Call
  scope: Call
  inTransaction: boolean
  /** Innermost first. */
  signals: { call: Call; controller: AbortController }[]
  client?: { connection: pg.PoolClient; begun: boolean; state: { broken: boolean } }
}

const names = new WeakMap<object, string>()

function named(name: string): Error {
  const error = new Error(name)
  names.set(error, name)
  return error
}

/** The program's own errors are known by identity, so a copy or a wrapper does not pass for one. */
export function nameOf(error: any): string {
  if (names.has(error)) return names.get(error)!
  if (error instanceof TransactionClosed) return 'closed'
  if (error instanceof TransactionAborted) return `aborted by ${nameOf(error.cause)}`
  if (error?.code === '25P02') return 'in failed transaction'
  if (error?.code === '25006') return 'read only'
  const [, id] = /statement_(\d+)/.exec(error?.message) ?? []
  return id && error.code ? `error of ${id}` : `unexpected ${error}`
}

function sqlOf({ form, fails }: Statement, id: number): [string, unknown[]?] {
  if (fails === 'when parsed') {
    if (form === 'values') return [`statement_${id} $1`, [id]]
    return [`${form === 'string' ? `SELECT mark(${-id}, '', 0); ` : ''}statement_${id}`]
  }
  if (form === 'read') return ['SELECT look($1) AS answer', [id]]
  const text = `SELECT mark(${id}, '${fails}', 0) AS answer`
  if (form === 'text') return [text]
  if (form === 'string') return [`SELECT mark(${-id}, '', 0); ${text}`]
  return ['SELECT mark($1, $2, $3) AS answer', [id, String(fails), form === 'slow' ? 0.002 : 0]]
}

export class Run {
  readonly history: History = { sessions: [], reported: [] }
  readonly #db: Database
  #time = 0
  #ids = 0
  #pending = 0
  #lastSettled: Call | undefined

  constructor(db: Database) {
    this.#db = db
  }

  /** Fulfils once all that the program started has ended, awaited or not, and every connection is back. */
  async finish(program: Program): Promise<void> {
    const ended = Promise.allSettled(program.map((session) => this.#session(session, detaches(program))))
    await Promise.race([ended, timer(1000, undefined, { ref: false })])
    const idle = () => this.#pending + this.#db.stats().inUse + this.#db.stats().waiting === 0
    await until(async () => idle() && (await immediate(true)) && idle(), {
      timeoutMillis: 10_000,
      message: 'every promise has settled and every connection is back',
    })
  }

  #session({ settings, signal, cap, body }: SessionProgram, uncapped: boolean): Promise<void> {
    const session = this.#call('session', this.history.sessions)
    session.tenant = settings ? `tenant-${session.id}` : ''
    const controller = new AbortController()
    const signals = signal ? [{ call: session, controller }] : []
    const place = { session, scope: session, inTransaction: false, signals }
    return this.#watch(session, () =>
      this.#db.run(() => this.#enter(session, body, place), {
        maxConcurrency: uncapped ? 0 : cap,
        ...(settings && { settings: { 'app.tenant': session.tenant! } }),
        ...(signal && { signal: controller.signal }),
      }),
    )
  }

  async #steps(steps: Step[], place: Place): Promise<void> {
    for (const step of steps) {
      if (place.client?.state.broken) return
      const result = this.#step(step, place)
      if (result) await result
    }
  }

  #step(step: Step, place: Place): Promise<unknown> | void {
    switch (step.op) {
      case 'statement':
        return this.#statement(step, place)
      case 'transaction':
      case 'atomic':
        return this.#block(step, place)
      case 'getConnection':
      case 'pool.connect':
        return this.#borrow(step, place)
      case 'own':
        return this.#own(step, place)
      case 'afterCommit':
      case 'afterRollback':
        return this.#hook(step, place)
      case 'try':
        return this.#steps(step.body, place).catch(() => {})
      case 'unawaited':
        return void this.#count(this.#steps(step.body, place)).catch(() => {})
      case 'detach':
        return this.#db.detach(() => this.#steps(step.body, outside(place)))
      case 'all':
        return Promise.all(step.branches.map((branch) => this.#count(this.#steps(branch, place))))
      case 'allSettled':
        return Promise.allSettled(step.branches.map((branch) => this.#steps(branch, place)))
      case 'pause':
        return this.#pause(step.until)
      case 'abort':
        return this.#abort(place.signals[step.outwards] ?? place.signals[0])
      case 'throw':
        throw named(`throw ${++this.#ids}`)
    }
  }

  #statement(step: Statement, { scope, client }: Place): Promise<void> {
    const call = this.#call('statement', scope.calls)
    call.writes = step.form === 'read' ? [] : step.form === 'string' ? [-call.id, call.id] : [call.id]
    call.fails = step.form === 'read' && step.fails !== 'when parsed' ? false : step.fails
    const target: any = client?.connection ?? (step.throughPool ? this.#db.pool : this.#db)
    return this.#watch(call, async () => {
      call.answer = [await target.query(...sqlOf(step, call.id))].flat().at(-1).rows[0].answer
    })
  }

  #block(step: Step & { op: 'transaction' | 'atomic' }, place: Place): Promise<void> {
    const call = this.#call(step.op, place.scope.calls)
    call.readOnly = step.readOnly
    call.joins = place.inTransaction && step.op === 'transaction' && !step.readOnly && !step.signal
    const controller = new AbortController()
    const signals = step.signal ? [{ call, controller }, ...place.signals] : place.signals
    const inner = { ...place, scope: call.joins ? place.scope : call, inTransaction: true, signals }
    const run = step.op === 'atomic' ? this.#db.runAtomic : this.#db.runTransaction
    return this.#watch(call, () =>
      run(() => this.#enter(call, step.body, inner), {
        ...(step.readOnly && { readOnly: true }),
        ...(step.signal && { signal: controller.signal }),
      }),
    )
  }

  /** Its outcome is that of the borrowing alone. */
  async #borrow(step: Step & { op: 'getConnection' | 'pool.connect' }, place: Place): Promise<void> {
    const call = this.#call(step.op, place.scope.calls)
    let connection!: pg.PoolClient
    await this.#watch(call, async () => {
      const db = this.#db
      connection =
        step.op === 'pool.connect' ? await db.pool.connect() : (await db.getConnection()).connection
    })
    const scope = step.op === 'getConnection' ? call : place.scope
    const inner = { ...place, scope, client: { connection, begun: false, state: { broken: false } } }
    const body: Step[] = [...step.body]
    if (step.leavesOpen) body.push({ op: 'own', bare: false, body: step.leavesOpen, leftOpen: true } as Step)
    try {
      await this.#enter(call, body, inner)
    } finally {
      connection.release()
    }
  }

  /** What an ORM does for a transaction of its own. After failing to undo one, it gives the client up. */
  #own(step: Step & { op: 'own'; leftOpen?: true }, place: Place): Promise<void> {
    const call = this.#call('own', place.scope.calls)
    const client = place.client!
    call.bare = step.bare && place.inTransaction && !client.begun
    const [open, keep, ...undo] =
      client.begun || call.bare
        ? ['SAVEPOINT sp', 'RELEASE SAVEPOINT sp', 'ROLLBACK TO SAVEPOINT sp', 'RELEASE SAVEPOINT sp']
        : ['BEGIN', 'COMMIT', 'ROLLBACK']
    const send = async (text: string) => {
      const { command } = await client.connection.query(text).catch((error) => {
        throw /^(aborted by|in failed)/.test(nameOf(error)) ? named('rolled back') : error
      })
      if (text === 'COMMIT' && command === 'ROLLBACK') throw named('rolled back')
    }
    const body: Step[] = step.leftOpen ? [...step.body, { op: 'throw' }] : step.body
    return this.#watch(call, async () => {
      await send(open).catch((error) => {
        client.state.broken ||= call.bare!
        throw error
      })
      try {
        await this.#enter(call, body, { ...place, scope: call, client: { ...client, begun: true } })
        await send(keep)
      } catch (error) {
        try {
          const ended = keep === 'COMMIT' && call.exit === 'ok'
          if (!ended && !step.leftOpen) for (const text of undo) await send(text)
        } catch {
          client.state.broken = true
        }
        throw error
      }
    })
  }

  #hook(step: Step & { op: 'afterCommit' | 'afterRollback' }, place: Place): void {
    const call = this.#call(step.op, place.scope.calls)
    try {
      this.#db[step.op](() => this.#enter(call, step.body, outside(place)))
      call.outcome = 'ok'
    } catch (error) {
      call.outcome = nameOf(error)
      throw error
    } finally {
      call.settled = ++this.#time
    }
  }

  async #pause(length: 'microtasks' | 'immediate' | 'timer'): Promise<void> {
    if (length === 'microtasks') for (let count = 0; count < 10; count++) await null
    else {
      await (length === 'timer' ? timer(1) : immediate())
      this.#lastSettled = undefined
    }
  }

  #abort(target: Place['signals'][number] | undefined): void {
    if (!target || target.call.aborted !== NEVER) return
    const { call, controller } = target
    // A session stops listening at some moment after its function ends, and no caller can see which.
    if (call.kind === 'session' && call.exited !== NEVER) return
    call.aborted = ++this.#time
    void this.#count(immediate().then(() => void (call.turnAfterAbort = ++this.#time)))
    controller.abort(named(`abort of ${call.id}`))
  }

  #call(kind: Call['kind'], among: Call[]): Call {
    const times = { settled: NEVER, entered: NEVER, exited: NEVER, aborted: NEVER, turnAfterAbort: NEVER }
    const follows = this.#lastSettled
    const call = { id: ++this.#ids, kind, calls: [], called: ++this.#time, ...times, follows, entries: 0 }
    among.push(call)
    return call
  }

  async #watch(call: Call, start: () => Promise<unknown>): Promise<void> {
    this.#pending++
    try {
      await start()
      call.outcome = 'ok'
    } catch (error) {
      call.outcome = nameOf(error)
      throw error
    } finally {
      call.settled = ++this.#time
      this.#lastSettled = call
      this.#pending--
    }
  }

  async #enter(call: Call, body: Step[], place: Place): Promise<void> {
    call.entries++
    call.entered = ++this.#time
    this.#pending++
    try {
      await this.#steps(body, place)
      call.exit = 'ok'
    } catch (error) {
      call.exit = nameOf(error)
      throw error
    } finally {
      call.exited = ++this.#time
      this.#pending--
    }
  }

  #count(work: Promise<void>): Promise<void> {
    this.#pending++
    return work.finally(() => this.#pending--)
  }
}

function outside({ session, signals }: Place): Place {
  return { session, scope: session, inTransaction: false, signals: signals.filter((s) => s.call === session) }
}
