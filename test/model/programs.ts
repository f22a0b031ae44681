import fc from 'fast-check'

export interface Statement {
  op: 'statement'
  /** `string` is two writes in one text. `slow` lasts long enough for an abort to meet it on the server. */
  form: 'values' | 'text' | 'string' | 'slow' | 'read'
  fails: false | 'when run' | 'when parsed' | 'at commit'
  throughPool: boolean
}

export type Step =
  | Statement
  | { op: 'transaction' | 'atomic'; readOnly: boolean; signal: boolean; body: Step[] }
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

/** Sessions that run at once. */
export type Program = SessionProgram[]

const just = <T extends string>(...values: T[]) => fc.constantFrom(...values)
const pick = <T>(...choices: [number, fc.Arbitrary<T>][]) =>
  fc.oneof({ withCrossShrink: true }, ...choices.map(([weight, arbitrary]) => ({ weight, arbitrary })))
const oneIn = (n: number) => pick([n - 1, fc.constant(false)], [1, fc.constant(true)])
const list = <T>(item: fc.Arbitrary<T>, maxLength: number, minLength = 1) =>
  fc.array(item, { minLength, maxLength })
const step = (fields: Record<string, fc.Arbitrary<unknown>>) =>
  fc.record(fields, { noNullPrototype: true }) as fc.Arbitrary<any> as fc.Arbitrary<Step>
const caught = (inner: fc.Arbitrary<Step>) => step({ op: just('try'), body: list(inner, 1) })

const statement = step({
  op: just('statement'),
  form: just('values', 'values', 'text', 'string', 'slow', 'read'),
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
const pause = step({ op: just('pause'), until: just('microtasks', 'microtasks', 'immediate', 'timer') })
const abort = step({ op: just('abort'), outwards: fc.constantFrom(0, 0, 0, 1, 2) })
const raise = step({ op: just('throw') })
const together = list(list(pick([6, statement], [1, failure]), 1), 5, 2)

/** A client's steps use only the client: to await its parent's work would be to wait for itself. */
function clientSteps(depth: number): fc.Arbitrary<Step[]> {
  const simple = pick(
    [10, statement],
    [1, caught(failure)],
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
)

function block(body: fc.Arbitrary<Step[]>): fc.Arbitrary<Step> {
  return step({ op: just('atomic', 'atomic', 'transaction'), readOnly: oneIn(10), signal: oneIn(3), body })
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
    ),
    4,
  )
}

const transaction = caught(block(steps(2)))
const concurrent = step({ op: just('all'), branches: list(list(transaction, 1), 2, 2) })

export const programs: fc.Arbitrary<Program> = list(
  fc.record(
    {
      settings: fc.boolean(),
      signal: oneIn(6),
      cap: fc.constantFrom(1, 2, 4),
      body: list(pick([2, caught(leaf)], [2, caught(borrow)], [7, transaction], [1, concurrent]), 2),
    },
    { noNullPrototype: true },
  ),
  2,
)

/** Such a program may hold one connection while it waits for another, so it needs room. */
export const detaches = (program: Program) => JSON.stringify(program).includes('"detach"')
