// Runs a program on the library and writes down what its callers saw. It judges nothing.
import { setImmediate as immediate, setTimeout as timer } from 'node:timers/promises'
import type pg from 'pg'
import {
  AcquireTimeout,
  type Database,
  NestedTransaction,
  TransactionAborted,
  TransactionClosed,
} from 'pg-ambient'
import { until } from '../support/wait.js'
import { type Call, type History, NEVER } from './history.js'
import {
  type Block,
  type Cursor,
  needsRoom,
  type Program,
  type SessionProgram,
  type Statement,
  type Step,
} from './programs.js'
import { cursorSql, statementSql } from './sql.js'

/** Where a step stands in the program's text. The library's idea of the scope is never asked. */
interface Place {
  session: Call
  scope: Call
  inTransaction: boolean
  tenant: string
  /** Of the outermost transaction, from 1. */
  attempt: number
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
  if (error instanceof NestedTransaction) return 'cannot nest'
  if (error instanceof AcquireTimeout) return 'timed out'
  if (error?.code === '25P02') return 'in failed transaction'
  if (error?.code === '25006') return 'read only'
  const [, id] = /statement_(\d+)/.exec(error?.message) ?? []
  if (!id || !error.code) return `unexpected ${error}`
  return `${error.code.startsWith('40') ? 'conflict' : 'error'} of ${id}`
}

export class Run {
  readonly history: History = { sessions: [], reported: [], impatient: false, sharedReads: 0 }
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
    this.history.impatient = program.contendedPool !== undefined
    const ended = Promise.allSettled(
      program.sessions.map((session) => this.#session(session, needsRoom(program))),
    )
    await Promise.race([ended, timer(1000, undefined, { ref: false })])
    const idle = () => this.#pending + this.#db.stats().inUse + this.#db.stats().waiting === 0
    await until(async () => idle() && (await immediate(true)) && idle(), {
      timeoutMillis: 10_000,
      message: 'every promise has settled and every connection is back',
    })
  }

  #session({ settings, signal, cap, body }: SessionProgram, uncapped: boolean): Promise<void> {
    const session = this.#call('session', this.history.sessions, '')
    session.tenant = settings ? `tenant-${session.id}` : ''
    const controller = new AbortController()
    const signals = signal ? [{ call: session, controller }] : []
    const place = {
      session,
      scope: session,
      inTransaction: false,
      tenant: session.tenant,
      attempt: 1,
      signals,
    }
    return this.#watch(session, () =>
      this.#db.run(() => this.#enter(session, body, place), {
        maxConcurrency: uncapped ? 0 : cap,
        ...(settings && { settings: { 'app.tenant': session.tenant } }),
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
      case 'cursor':
        return this.#cursor(step, place)
      case 'runAs':
        return this.#runAs(step, place)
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

  #statement(step: Statement, { scope, client, tenant, attempt, inTransaction }: Place): Promise<void> {
    const call = this.#call('statement', scope.calls, tenant)
    call.writes = step.form === 'read' ? [] : step.form === 'string' ? [-call.id, call.id] : [call.id]
    const spared = (step.form === 'read' && step.fails === 'at commit') || attempt > (step.conflicts ?? NEVER)
    call.fails = !spared && step.fails
    call.conflicts = step.conflicts !== undefined
    const target: any = client?.connection ?? (step.throughPool ? this.#db.pool : this.#db)
    return this.#watch(call, async () => {
      const result = [await target.query(...statementSql(step.form, call))].flat().at(-1)
      const { readOnly, ...answer } = result.rows[0].answer
      call.answer = answer
      if (readOnly && !inTransaction) this.history.sharedReads++
    })
  }

  #block(step: Block, place: Place): Promise<void> {
    const { readOnly, isolation, retry = 0 } = step
    const joins = place.inTransaction && step.op === 'transaction' && !readOnly && !step.signal
    const newCall = (retriesLeft: number) =>
      Object.assign(this.#call(step.op, place.scope.calls, place.tenant), {
        readOnly,
        isolation,
        joins,
        retriesLeft,
      })
    const latest = {
      call: newCall(place.inTransaction ? 0 : retry) as Call,
      controller: new AbortController(),
    }
    const signals = step.signal ? [latest, ...place.signals] : place.signals

    const fn = () => {
      if (latest.call.entries > 0 && !place.inTransaction) {
        Object.assign(latest.call, { outcome: 'retried', settled: ++this.#time })
        this.#lastSettled = undefined
        latest.call = newCall(latest.call.retriesLeft! - 1)
      }
      const { call } = latest
      const attempt = place.inTransaction ? place.attempt : 1 + retry - call.retriesLeft!
      return this.#enter(call, step.body, {
        ...place,
        scope: joins ? place.scope : call,
        inTransaction: true,
        attempt,
        signals,
      })
    }
    const run = step.op === 'atomic' ? this.#db.runAtomic : this.#db.runTransaction
    const options = {
      isolation,
      retry,
      ...(readOnly && { readOnly }),
      ...(step.signal && { signal: latest.controller.signal }),
    }
    return this.#watch(latest, () => run(fn, options))
  }

  #cursor(step: Cursor, place: Place): Promise<void> {
    const call = this.#call('cursor', place.scope.calls, place.tenant)
    const byAnother = step.madeByAnother && !place.inTransaction
    if (byAnother) call.tenant = `tenant-${call.id}`
    call.wanted = Math.min(step.wanted, step.length)
    call.fails = step.failsAt !== undefined && 'when run'
    call.rows = []
    const make = () => this.#db.cursor(cursorSql(step, call), { batchSize: step.batchSize })
    return this.#watch(call, async () => {
      try {
        for await (const row of byAnother ? await this.#db.runAs(identityOf(call.tenant), make) : make()) {
          this.#lastSettled = undefined
          const { readOnly: _readOnly, ...answer } = row.answer
          call.rows!.push({ ...answer, n: row.n })
          if (call.rows!.length === 1) await this.#enter(call, step.body, place)
          if (call.rows!.length === step.wanted) break
        }
      } finally {
        this.#lastSettled = undefined
      }
    })
  }

  #runAs({ names, body }: Step & { op: 'runAs' }, place: Place): Promise<void> {
    const call = this.#call('runAs', place.scope.calls, place.tenant)
    call.switchesMidway = names === 'another tenant' && place.inTransaction
    if (names === 'another tenant') call.tenant = `tenant-${call.id}`
    const identity = names === 'a group' ? { group: `group-${call.id % 2}` } : identityOf(call.tenant)
    // A client keeps the identity that borrowed it.
    const inner = place.client ? place : { ...place, tenant: call.tenant }
    return this.#watch(call, () => this.#db.runAs(identity, () => this.#enter(call, body, inner)))
  }

  /** Its outcome is that of the borrowing alone. */
  async #borrow(step: Step & { op: 'getConnection' | 'pool.connect' }, place: Place): Promise<void> {
    const call = this.#call(step.op, place.scope.calls, place.tenant)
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
    const call = this.#call('own', place.scope.calls, place.tenant)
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
    const call = this.#call(step.op, place.scope.calls, place.tenant)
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

  #call(kind: Call['kind'], among: Call[], tenant: string): Call {
    const times = { settled: NEVER, entered: NEVER, exited: NEVER, aborted: NEVER, turnAfterAbort: NEVER }
    const follows = this.#lastSettled
    const call = {
      id: ++this.#ids,
      kind,
      tenant,
      calls: [],
      called: ++this.#time,
      ...times,
      follows,
      entries: 0,
    }
    among.push(call)
    return call
  }

  /** A transaction's outcome is that of its latest attempt, which is known only at the end. */
  async #watch(watched: Call | { call: Call }, start: () => Promise<unknown>): Promise<void> {
    let outcome = 'ok'
    this.#pending++
    try {
      await start()
    } catch (error) {
      outcome = nameOf(error)
      throw error
    } finally {
      const call = 'call' in watched ? watched.call : watched
      call.outcome = outcome
      call.settled = ++this.#time
      if (call.kind !== 'runAs' && call.kind !== 'cursor') this.#lastSettled = call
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

function outside({ session, tenant, signals }: Place): Place {
  const own = signals.filter(({ call }) => call === session)
  return { session, scope: session, inTransaction: false, tenant, attempt: 1, signals: own }
}

function identityOf(tenant: string) {
  return tenant ? { settings: { 'app.tenant': tenant } } : {}
}
