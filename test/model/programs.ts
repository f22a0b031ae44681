import fc from 'fast-check'

export interface Statement {
  op: 'statement'
  /**
   * `string` is two writes in one text. `slow` lasts long enough for an abort to meet it on the server.
   * `hidden` is a write that looks like a read. `locking` first locks the one row that all such statements lock.
   */
  form: 'values' | 'text' | 'string' | 'slow' | 'read' | 'hidden' | 'locking'
  fails: false | 'when run' | 'when parsed' | 'at commit'
  /** If set, it fails with a conflict that `retry` covers, and only in this many first attempts. */
  conflicts?: number
  throughPool: boolean
}

export interface Block {
  op: 'transaction' | 'atomic'
  readOnly: boolean
  signal: boolean
  isolation?: 'read committed' | 'repeatable read' | 'serializable' | undefined
  retry?: number
  body: Step[]
}

/** A loop over a cursor, which runs `body` after the first row and leaves once it has `wanted` rows. */
export interface Cursor {
  op: 'cursor'
  length: number
  batchSize: number
  wanted: number
  /** The row that the server fails to make. */
  failsAt?: number
  /** Outside a transaction, it is made as another tenant than the one who reads it. */
  madeByAnother: boolean
  body: Step[]
}

export type Step =
  | Statement
  | Block
  | Cursor
  | { op: 'runAs'; names: 'another tenant' | 'the same tenant' | 'a group'; body: Step[] }
  | { op: 'getConnection' | 'pool.connect'; body: Step[]; leavesOpen: Step[] | undefined }
  /** A client's own BEGIN or, inside one, its savepoint. `bare` makes a savepoint with no BEGIN where it can. */
  | { op: 'own'; bare: boolean; body: Step[] }
  | { op: 'afterCommit' | 'afterRollback'; body: Step[] }
  | { op: 'try' | 'unawaited' | 'detach'; body: Step[] }
  | { op: 'all' | 'allSettled'; branches: Step[][] }
  | { op: 'pause'; until: 'microtasks' | 'immediate' | 'timer' }
  /** Aborts the signal of an enclosing transaction, atomic or session, counting outwards. */
  | { op: 'abort'; outwards: number }
  | { op: 'throw' }

export interface SessionProgram {
  settings: boolean
  signal: boolean
  cap: number
  body: Step[]
}

export interface Program {
  /** They run at once. */
  sessions: SessionProgram[]
  /** For transactions that contend for a locked row, the size of their pool. Their waits have a short time limit. */
  contendedPool?: number
}

const just = <T extends string>(...values: T[]) => fc.constantFrom(...values)
const pick = <T>(...choices: [number, fc.Arbitrary<T>][]) =>
  fc.oneof({ withCrossShrink: true }, ...choices.map(([weight, arbitrary]) => ({ weight, arbitrary })))
const oneIn = (n: number) => pick([n - 1, fc.constant(false)], [1, fc.constant(true)])
const list = <T>(item: fc.Arbitrary<T>, maxLength: number, minLength = 1) =>
  fc.array(item, { minLength, maxLength })
const step = (fields: Record<string, fc.Arbitrary<unknown>>) =>
  fc.record(fields, { noNullPrototype: true }) as fc.Arbitrary<any> as fc.Arbitrary<Step>
const caught = (inner: fc.Arbitrary<Step>) => step({ op: just('try'), body: list(inner, 1) })

const NO = fc.constant(false)

const statement = step({
  op: just('statement'),
  form: just('values', 'values', 'text', 'string', 'slow', 'read', 'hidden'),
  fails: pick<unknown>(
    [12, fc.constant(false)],
    [1, just('when run', 'when run', 'when parsed', 'at commit')],
  ),
  throughPool: oneIn(5),
})
const failure = step({
  op: just('statement'),
  form: just('values', 'text', 'string'),
  fails: just('when run', 'when parsed'),
  throughPool: oneIn(5),
})
const conflict = step({
  op: just('statement'),
  form: just('values', 'text'),
  fails: just('when run', 'when run', 'at commit'),
  conflicts: fc.constantFrom(1, 1, 2, 9),
  throughPool: oneIn(5),
})
const read = step({
  op: just('statement'),
  form: just('read', 'read', 'read', 'read', 'read', 'hidden'),
  fails: pick<unknown>([7, NO], [1, just('when run')]),
  throughPool: oneIn(5),
})
const locking = step({ op: just('statement'), form: just('locking'), fails: NO, throughPool: NO })
const pause = step({ op: just('pause'), until: just('microtasks', 'microtasks', 'immediate', 'timer') })
const abort = step({ op: just('abort'), outwards: fc.constantFrom(0, 0, 0, 1, 2) })
const raise = step({ op: just('throw') })
const together = list(list(pick([6, statement], [1, failure]), 1), 5, 2)

function runAs(body: fc.Arbitrary<Step[]>): fc.Arbitrary<Step> {
  return step({
    op: just('runAs'),
    names: just('another tenant', 'another tenant', 'the same tenant', 'a group'),
    body,
  })
}

function cursor(fields: Record<string, fc.Arbitrary<unknown>> = {}): fc.Arbitrary<Step> {
  return step({
    op: just('cursor'),
    length: fc.nat(4),
    batchSize: fc.constantFrom(1, 2, 1000),
    wanted: fc.constantFrom(9, 9, 1, 3),
    madeByAnother: oneIn(3),
    body: list(pick([4, statement], [1, caught(failure)], [1, pause], [1, raise], [1, abort]), 2, 0),
    ...fields,
  })
}

/** A client's steps use only the client: to await its parent's work would be to wait for itself. */
function clientSteps(depth: number): fc.Arbitrary<Step[]> {
  const simple = pick(
    [10, statement],
    [1, caught(failure)],
    [1, conflict],
    [1, caught(runAs(list(statement, 1)))],
    [1, raise],
    [1, pause],
    [1, abort],
    [2, step({ op: just('allSettled'), branches: together })],
  )
  if (depth === 0) return list(simple, 3)
  const own = step({ op: just('own'), bare: oneIn(3), body: clientSteps(depth - 1) })
  return list(pick([3, simple], [1, own], [2, caught(own)]), 3)
}

const borrow = step({
  op: just('getConnection', 'pool.connect'),
  body: clientSteps(2),
  leavesOpen: pick<unknown>([5, fc.constant(undefined)], [1, list(statement, 2)]),
})
const hook = step({
  op: just('afterCommit', 'afterRollback'),
  body: list(pick([3, statement], [1, pause], [1, raise]), 2, 0),
})

// Two shapes that chance alone seldom makes: a helper that is idle when its parent ends, and an abort that
// meets a statement on its way.
const longPause = step({ op: just('pause'), until: just('immediate', 'timer') })
const straggler = step({
  op: just('unawaited'),
  body: list(block(fc.tuple(statement, longPause, longPause, statement)), 1),
})
const interrupted = step({
  op: just('atomic', 'transaction'),
  readOnly: oneIn(4),
  signal: fc.constant(true),
  body: fc.tuple(step({ op: just('unawaited'), body: fc.tuple(longPause, abort) }), statement, statement),
})

// Nothing runs beside a cursor that fails, since no caller can see where its fetches fall among other work.
const failingCursor = cursor({
  length: fc.constant(4),
  wanted: fc.constant(9),
  failsAt: fc.integer({ min: 1, max: 4 }),
  body: fc.constant([]),
})
const failedLoop = step({
  op: just('atomic'),
  readOnly: NO,
  signal: NO,
  body: fc.tuple(statement, pick([1, failingCursor], [1, caught(failingCursor)])),
})
const manyReads = step({
  op: just('allSettled'),
  branches: list(list(pick([4, read], [2, runAs(list(read, 1))], [1, abort]), 2), 10, 5),
})

const leaf = pick(
  [16, statement],
  [5, hook],
  [3, pause],
  [2, raise],
  [2, abort],
  [1, caught(failure)],
  [2, caught(step({ op: just('all', 'allSettled'), branches: together }))],
  [2, step({ op: just('unawaited'), body: list(pick([4, statement], [2, pause], [1, abort]), 3) })],
  [2, caught(borrow)],
  [2, straggler],
  [2, caught(interrupted)],
  [2, conflict],
  [3, caught(cursor())],
  [1, caught(failedLoop)],
  [2, caught(runAs(list(pick([3, statement], [1, hook], [1, raise]), 2)))],
)

function block(body: fc.Arbitrary<Step[]>): fc.Arbitrary<Step> {
  return step({
    op: just('atomic', 'atomic', 'transaction'),
    readOnly: oneIn(10),
    signal: oneIn(3),
    isolation: pick<unknown>(
      [3, fc.constant(undefined)],
      [1, just('read committed', 'repeatable read', 'serializable')],
    ),
    retry: fc.constantFrom(0, 0, 1, 2),
    body,
  })
}

function steps(depth: number): fc.Arbitrary<Step[]> {
  if (depth === 0) return list(leaf, 3)
  const body = steps(depth - 1)
  const nested = pick([1, block(body)], [3, caught(block(body))])
  const branch = list(pick([1, leaf], [1, nested]), 2)
  return list(
    pick(
      [14, leaf],
      [8, nested],
      [2, step({ op: just('all', 'allSettled'), branches: list(branch, 3, 2) })],
      [2, step({ op: just('unawaited'), body: branch })],
      [1, step({ op: just('detach'), body: branch })],
      [1, step({ op: just('detach'), body: list(runAs(branch), 1) })],
    ),
    4,
  )
}

const transaction = caught(block(steps(2)))
const concurrent = step({ op: just('all'), branches: list(list(transaction, 1), 2, 2) })

const retried = step({
  op: just('transaction'),
  readOnly: NO,
  signal: oneIn(3),
  retry: fc.constantFrom(1, 2),
  body: fc.tuple(leaf, hook, pick([3, conflict], [1, caught(conflict)], [1, block(list(conflict, 1))]), leaf),
})
const work = pick(
  [2, caught(leaf)],
  [2, caught(borrow)],
  [7, transaction],
  [1, concurrent],
  [2, caught(retried)],
  [2, manyReads],
)
const switched = runAs(
  list(pick([3, work], [1, step({ op: just('unawaited'), body: fc.tuple(longPause, statement) })]), 2),
)

// Transactions that lock one row, and then detach work while their siblings wait for that row.
const detached = (inner: fc.Arbitrary<Step>) => step({ op: just('detach'), body: list(inner, 1) })
const holder = (signal: boolean, ...rest: fc.Arbitrary<Step>[]) =>
  step({
    op: just('transaction'),
    readOnly: NO,
    signal: fc.constant(signal),
    body: fc.tuple(locking, ...rest),
  })
const contender = pick(
  [3, holder(false, detached(statement))],
  [2, holder(false, caught(detached(statement)), statement)],
  [1, holder(false, step({ op: just('unawaited'), body: list(detached(locking), 1) }), statement)],
  // To await work on its own locked row is a deadlock, which only the abort ends.
  [
    1,
    holder(
      true,
      step({ op: just('unawaited'), body: fc.tuple(longPause, fc.constant({ op: 'abort', outwards: 0 })) }),
      detached(locking),
    ),
  ],
)
const contention = step({ op: just('allSettled'), branches: list(list(contender, 1), 4, 2) })

function sessions(body: fc.Arbitrary<Step[]>): fc.Arbitrary<SessionProgram[]> {
  const fields = { settings: fc.boolean(), signal: oneIn(6), cap: fc.constantFrom(1, 2, 4), body }
  return list(fc.record(fields, { noNullPrototype: true }), 2)
}

export const CONTENDED_POOLS = [3, 12]

export const programs = pick<Program>(
  [24, sessions(list(pick([4, work], [1, caught(switched)]), 2)).map((sessions) => ({ sessions }))],
  [
    1,
    fc.record({
      sessions: sessions(list(contention, 1)),
      contendedPool: fc.constantFrom(...CONTENDED_POOLS),
    }),
  ],
)

/** Such a program may hold one connection while it waits for another, and must not time out. */
export function needsRoom(program: Program): boolean {
  const holdsAndAsks = (steps: Step[], inTransaction: boolean): boolean =>
    steps.some((step) => {
      if (step.op === 'detach') return true
      if (step.op === 'cursor') return !inTransaction && step.body.length > 0
      if ('branches' in step) return step.branches.some((branch) => holdsAndAsks(branch, inTransaction))
      return 'body' in step && holdsAndAsks(step.body, inTransaction || 'readOnly' in step)
    })
  return !program.contendedPool && program.sessions.some(({ body }) => holdsAndAsks(body, false))
}
