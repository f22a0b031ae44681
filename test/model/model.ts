// The guarantees as a model. It shares no code with the library and knows nothing of what is sent.
//
// Timing decides the order in which a program's calls are made, so the model takes that order from the
// history, and works out from it what each call must give and which rows must remain. Where two events
// race it allows both outcomes, and then holds everything else to the one that the caller was given.
import assert from 'node:assert/strict'
import { type Call, everyCall, type History, NEVER } from './history.js'

/** A session, a transaction or a savepoint, part way through its calls. */
interface Scope {
  call: Call
  inTransaction: boolean
  /** Whether any wait for a connection may time out. */
  impatient: boolean
  isolation: string
  readOnly: boolean
  /** The statements whose rows it can see, its parents' included. */
  work: Call[]
  /** The statement that PostgreSQL holds it aborted for. */
  failed?: Call
  /** Joined functions that rejected. `doomed` is the first time that one did, here or in a parent. */
  spoilers: Call[]
  doomed: number
  /** When it or a parent threw or was aborted, and what unfinished work is rejected with from then on. */
  cut: number
  refusals: string[]
  /** When its caller, or a parent's, was given the outcome. */
  over: number
  /** Once a turn has been refused, none behind it runs. */
  refusing: boolean
}

const isHook = ({ kind }: Call) => kind === 'afterCommit' || kind === 'afterRollback'
const rowsOf = (statements: Call[]) => statements.flatMap(({ writes }) => writes!).sort((a, b) => a - b)
const errorOf = ({ id, conflicts }: Call) => `${conflicts ? 'conflict' : 'error'} of ${id}`
const ran = (call: Call) => call.entered !== NEVER

/** Throws unless the history, and the rows that it left, are what the guarantees allow. */
export function judge({ sessions, reported, impatient }: History, stored: number[]): void {
  const work: Call[] = []
  for (const call of sessions) work.push(...session(call, stored, impatient))
  assert.deepEqual(
    stored.toSorted((a, b) => a - b),
    rowsOf(work),
    'the rows that remain',
  )

  const calls = everyCall(sessions)
  for (const call of calls) check(call, call.entries <= 1, 'ran more than once')
  const failedHooks = calls.filter((call) => isHook(call) && ran(call) && call.exit !== 'ok')
  assert.deepEqual(reported.toSorted(), failedHooks.map(({ exit }) => exit).sort(), 'what onError was told')
}

function session(call: Call, stored: number[], impatient: boolean): Call[] {
  const refusals = call.aborted === NEVER ? [] : [`abort of ${call.id}`]
  expect(call, [call.exit!, ...refusals])
  const fresh = (): Scope => ({
    call,
    inTransaction: false,
    impatient,
    isolation: 'read committed',
    readOnly: false,
    work: [],
    spoilers: [],
    doomed: NEVER,
    cut: call.aborted,
    refusals,
    over: NEVER,
    refusing: false,
  })
  const alone = (each: Call): Call[] => {
    const scope = fresh()
    if (isHook(each)) {
      expect(each, ['ok'])
      const runs = each.kind === 'afterCommit'
      check(each, runs ? each.entered < each.settled : !ran(each), runs ? 'must run at once' : 'must not run')
    } else if (each.kind === 'statement') {
      statement(each, scope)
      // An aborted lone statement may have committed.
      const inDoubt = refusals.includes(each.outcome!) && each.called < scope.cut && !each.fails
      if (inDoubt && stored.includes(each.id)) return [each]
    } else if (each.kind === 'cursor') {
      cursor(each, scope)
    } else if (each.kind === 'runAs') {
      runAs(each, scope)
    } else if (each.kind === 'getConnection' || each.kind === 'pool.connect') {
      expectUnlessRefused(each, scope, ['ok'], each.called)
      return each.calls.flatMap(alone)
    } else {
      block(each, scope)
      hooks(each, call)
    }
    return scope.work
  }
  return call.calls.flatMap(alone)
}

/** The connection is lent in order of request, so a scope's calls take effect one by one, in that order. */
function play(calls: Call[], scope: Scope): void {
  for (const call of calls) {
    if (call.kind === 'statement') statement(call, scope)
    else if (call.kind === 'getConnection') turn(call, scope)
    else if (isHook(call) || call.kind === 'pool.connect') expectAtOnce(call, scope, ['ok'])
    else if (call.kind === 'runAs') runAs(call, scope)
    else if (call.kind !== 'cursor' && !call.joins) block(call, scope)
  }
}

function statement(call: Call, scope: Scope): void {
  const failsNow = call.fails === 'when run' || (call.fails && !scope.inTransaction)
  let outcome = 'ok'
  if (call.fails === 'when parsed') outcome = errorOf(call)
  else if (scope.failed) outcome = 'in failed transaction'
  else if (scope.readOnly && call.writes!.length > 0) outcome = 'read only'
  else if (failsNow) outcome = errorOf(call)
  if (scope.impatient && call.outcome === 'timed out' && scope.work.length === 0) outcome = 'timed out'

  if (!expectUnlessRefused(call, scope, [outcome], call.called)) return
  if (outcome !== 'ok') return void (scope.failed ??= call)
  scope.work.push(call)
  const sees = scope.doomed < call.settled ? call.answer!.sees : rowsOf(scope.work)
  const { id, tenant } = call
  assert.deepEqual(call.answer, { id, tenant, isolation: scope.isolation, sees }, `what statement ${id} saw`)
}

/**
 * A cursor takes a turn for each batch, at moments that no caller sees. So it is judged once the rest of its
 * scope has been: it gives its rows in order, and stops short only with an error that says why.
 */
function cursor(call: Call, scope: Scope): void {
  const { id, tenant, rows } = call
  const earlier = rowsOf(scope.work.filter(({ settled }) => settled < call.called))
  for (const [index, row] of rows!.entries()) {
    const { sees } = row
    assert.deepEqual(
      row,
      { n: index + 1, id, tenant, isolation: scope.isolation, sees },
      `a row of cursor ${id}`,
    )
    if (scope.doomed < call.settled) continue
    const all = rowsOf(scope.work)
    check(
      call,
      earlier.every((each) => sees.includes(each)),
      'missed earlier work',
    )
    check(
      call,
      sees.every((each) => all.includes(each)),
      'saw work that was undone',
    )
  }
  if (ran(call) && call.exit !== 'ok') return expect(call, [call.exit!])

  const barred = scope.over < call.called || (scope.failed && scope.failed.settled < call.called)
  check(call, !barred || rows!.length === 0, 'gave rows in a scope that had failed or ended')
  const allowed = barred ? [] : [call.fails ? errorOf(call) : 'ok']
  if (scope.failed) allowed.push('in failed transaction')
  if (scope.cut < call.settled) allowed.push(...scope.refusals)
  if (scope.inTransaction && scope.call.exited < call.settled) allowed.push('closed')
  expect(call, allowed)
  if (call.outcome === 'ok') check(call, rows!.length === call.wanted, 'lost rows')
  if (call.outcome === errorOf(call)) scope.failed ??= call
}

/** It takes no turn and has no scope. The calls made in it are held to its tenant. */
function runAs(call: Call, scope: Scope): void {
  check(call, !(ran(call) && call.switchesMidway), 'changed the tenant of a transaction')
  if (ran(call)) return expect(call, [call.exit!])
  check(call, scope.inTransaction, 'did not run')
  const mayBeClosed = Math.min(scope.cut, scope.over) < call.called || isLate(call, scope)
  expect(call, [...(call.switchesMidway ? ['cannot nest'] : []), ...(mayBeClosed ? ['closed'] : [])])
}

/** `getConnection` has no savepoint: what is done on it is done in the parent, with nothing between. */
function turn(call: Call, scope: Scope): void {
  const outcomes = [...(mustFail(scope, call.called, true) ? [] : ['ok']), ...mayFail(scope, call.settled)]
  expectUnlessRefused(call, scope, outcomes, NEVER)
  const held = { ...scope, call }
  play(call.calls, held)
  if (held.failed) scope.failed = held.failed
}

/** A transaction, an atomic, or a client's own BEGIN or savepoint. */
function block(call: Call, parent: Scope): void {
  const asSeen = (outcomes: string[]) => (call.kind === 'own' ? outcomes.map(() => 'rolled back') : outcomes)
  const reason = call.aborted < call.settled ? [`abort of ${call.id}`] : []
  if (!ran(call)) {
    const clash = clashes(call, parent) ? ['cannot nest'] : []
    expectUnlessRefused(call, parent, [...asSeen(mayFail(parent, call.settled)), ...clash, ...reason], NEVER)
    return
  }
  check(call, !clashes(call, parent), 'ran at an isolation level that it did not ask for')
  // These have their turn some time before their function runs, since the server may be asked something first.
  const started = call.kind === 'own' || call.isolation ? call.called : call.entered
  check(call, !mustFail(parent, started, true), 'ran in a scope that had failed')
  check(call, call.called < parent.over, 'ran after its parent had ended')

  // An abort that comes after the function has fulfilled races with the commit.
  const kept = call.outcome === 'ok'
  const threw = call.exit === 'ok' ? NEVER : call.exited
  const spoilers = call.calls.filter((each) => each.joins && ran(each) && each.exit !== 'ok')
  const scope: Scope = {
    ...parent,
    call,
    inTransaction: true,
    isolation: call.isolation ?? parent.isolation,
    readOnly: parent.readOnly || call.readOnly === true,
    work: [...parent.work],
    spoilers,
    doomed: Math.min(parent.doomed, ...spoilers.map(({ exited }) => exited)),
    cut: kept ? NEVER : Math.min(parent.cut, threw, call.aborted),
    refusals: ['closed', ...parent.refusals, ...reason],
    over: Math.min(parent.over, call.settled),
    refusing: false,
  }
  play(call.calls, scope)
  for (const each of call.calls) if (each.kind === 'cursor') cursor(each, scope)
  for (const each of call.calls) if (each.joins) joined(each, scope)

  const refusedAtCommit = !parent.inTransaction && scope.work.find(({ fails }) => fails === 'at commit')
  let outcomes = [refusedAtCommit ? errorOf(refusedAtCommit) : 'ok']
  if (call.aborted < call.exited) outcomes = []
  else if (threw !== NEVER) outcomes = [call.exit!]
  else if (mustFail(scope, NEVER)) outcomes = asSeen(mayFail(scope, NEVER))
  else if (call.bare) outcomes.push(...asSeen(mayFail(parent, call.settled)))
  if (call.outcome === 'retried') return retried(call, scope, parent, outcomes)
  expectUnlessRefused(call, parent, [...outcomes, ...reason], call.exited)
  if (call.retriesLeft && Math.min(call.aborted, parent.cut) > call.settled) {
    const hidden =
      call.outcome === 'in failed transaction' && spoilers.length === 0 && isConflict(scope.failed?.outcome)
    check(call, !isConflict(call.outcome) && !hidden, 'was not retried')
  }

  if (call.aborted < call.exited) check(call, call.settled < call.turnAfterAbort, 'was slow to be aborted')
  if (kept) parent.work.splice(0, Infinity, ...scope.work)
}

/** A nested transaction cannot have another isolation level than the one in force. */
function clashes({ isolation }: Call, parent: Scope): boolean {
  return parent.inTransaction && isolation !== undefined && isolation !== parent.isolation
}

function isConflict(outcome = ''): boolean {
  return outcome.includes('conflict of')
}

/** An attempt that another followed. Its caller never saw which of `outcomes` it had. */
function retried(call: Call, scope: Scope, parent: Scope, outcomes: string[]): void {
  check(call, call.retriesLeft! > 0, 'was retried too often')
  check(call, Math.min(call.aborted, parent.cut) > call.settled, 'was retried after an abort')
  // The function may have been handed only a later statement's complaint about the conflict.
  const causes = outcomes.some((outcome) => outcome.endsWith('in failed transaction'))
    ? mayFail(scope, NEVER)
    : []
  check(call, [...outcomes, ...causes].some(isConflict), 'was retried without a conflict')
}

/** A joined function starts at once, and its calls are among those of the scope that it joined. */
function joined(call: Call, scope: Scope): void {
  if (!ran(call) && !call.isolation) return expectAtOnce(call, scope, [])
  if (!ran(call)) {
    // The server may have to be asked which level is in force, and that can fail as a statement does.
    const allowed = clashes(call, scope) ? ['cannot nest'] : []
    if (scope.failed) allowed.push('in failed transaction')
    if (scope.cut < call.settled) allowed.push(...scope.refusals)
    return expect(call, isLate(call, scope) ? [...allowed, 'closed'] : allowed)
  }
  check(call, !clashes(call, scope), 'ran at an isolation level that it did not ask for')
  check(call, call.called < scope.over, 'ran after its parent had ended')
  if (call.exit !== 'ok') return expect(call, [call.exit!])
  expect(call, [
    ...(mustFail(scope, call.exited) || scope.over < call.exited ? [] : ['ok']),
    ...mayFail(scope, call.settled),
    ...(scope.cut < call.settled ? scope.refusals : []),
  ])
}

/** Each runs if the fate of its scope calls for it: in order, after the function, before the caller hears. */
function hooks(transaction: Call, session: Call): void {
  const due = (scope: Call, stands: boolean): Call[] =>
    scope.calls.flatMap((call) => {
      if (!isHook(call)) return due(call, stands && call.outcome === 'ok')
      return call.outcome === 'ok' && stands === (call.kind === 'afterCommit') ? [call] : []
    })
  const expected = due(transaction, transaction.outcome === 'ok').sort((a, b) => a.called - b.called)
  const fired = everyCall(transaction.calls).filter((call) => isHook(call) && ran(call))
  const ids = (calls: Call[]) => calls.map(({ id }) => id)
  fired.sort((a, b) => a.entered - b.entered)
  assert.deepEqual(ids(fired), ids(expected), `the hooks of ${transaction.kind} ${transaction.id}`)

  const aborted = Math.min(transaction.aborted, session.aborted)
  let previous = Math.min(transaction.exited, aborted)
  for (const hook of fired) {
    check(hook, previous < hook.entered, 'ran too early')
    previous = hook.exited
  }
  if (transaction.outcome === 'ok' || aborted > transaction.settled) {
    check(transaction, fired.length === 0 || previous < transaction.settled, 'settled before its hooks ended')
  }
}

/** Whether the scope is known to be unable to commit by `time`. A `queued` call is behind `failed` anyway. */
function mustFail({ failed, spoilers }: Scope, time: number, queued = false): boolean {
  if (failed && (queued || failed.settled < time)) return true
  return spoilers.some(({ settled }) => settled < time)
}

/** The `TransactionAborted` errors that the scope may give by `time`: the cause is its first failure. */
function mayFail({ failed, spoilers }: Scope, time: number): string[] {
  const failures = spoilers.map((call) => ({ from: call.exited, by: call.settled, cause: call.exit }))
  if (failed) failures.push({ from: failed.called, by: failed.settled, cause: failed.outcome })
  const firstKnown = Math.min(time, ...failures.map(({ by }) => by))
  return failures.filter(({ from }) => from < firstKnown).map(({ cause }) => `aborted by ${cause}`)
}

/** Whether a call came after its scope's function had fulfilled, and no other work was keeping it open. */
function isLate(call: Call, { call: owner, inTransaction }: Scope): boolean {
  if (!inTransaction || call.called < owner.exited) return false
  const keepsOpen = (other: Call) => {
    if (other.called >= call.called || isHook(other)) return false
    if (other.kind === 'pool.connect' || other.kind === 'runAs' || other.kind === 'cursor') return false
    if (other.kind === 'statement' ? other.outcome === 'closed' : !ran(other)) return false
    if (other.kind === 'getConnection') return call.called < other.exited
    return call.called < other.settled || (call.follows === other && owner.exited < other.settled)
  }
  return !owner.calls.some(keepsOpen)
}

/** For a call that waits its turn. It cannot succeed if the cut came before `ready`. False if it was refused. */
function expectUnlessRefused(call: Call, scope: Scope, outcomes: string[], ready: number): boolean {
  const tooLate = scope.refusing || scope.over < call.called
  let allowed = tooLate && !ran(call) ? [] : outcomes
  if (ready !== NEVER && scope.cut < ready) allowed = allowed.filter((outcome) => outcome !== 'ok')
  if (scope.cut < call.settled) allowed = [...allowed, ...scope.refusals]
  if (isLate(call, scope)) allowed = [...allowed, 'closed']
  expect(call, allowed)
  const refused = !outcomes.includes(call.outcome!)
  check(call, !(tooLate && call.outcome === 'ok'), 'succeeded behind work that was refused')
  scope.refusing ||= refused
  return !refused
}

/** For a call that takes no turn. */
function expectAtOnce(call: Call, scope: Scope, outcomes: string[]): void {
  const mayBeClosed = scope.cut < call.called || isLate(call, scope)
  expect(call, [...(scope.over < call.called ? [] : outcomes), ...(mayBeClosed ? ['closed'] : [])])
}

function expect(call: Call, allowed: string[]): void {
  check(
    call,
    allowed.includes(call.outcome!),
    `gave "${call.outcome}", not one of ${JSON.stringify(allowed)}`,
  )
}

function check(call: Call, holds: boolean, complaint: string): void {
  if (!holds) assert.fail(`${call.kind} ${call.id} ${complaint}`)
}
