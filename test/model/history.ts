/** Times are counts of events. What has not happened has this one. */
export const NEVER = Infinity

/** One call of the library, as its caller saw it. */
export interface Call {
  id: number
  kind:
    | 'session'
    | 'statement'
    | 'transaction'
    | 'atomic'
    | 'own'
    | 'cursor'
    | 'runAs'
    | 'getConnection'
    | 'pool.connect'
    | 'afterCommit'
    | 'afterRollback'
  /** The calls that were made in its scope, in order. A joined transaction has no scope, nor has a pool client, a cursor or `runAs`. */
  calls: Call[]
  called: number
  settled: number
  /** `ok`, the name of what it was rejected with, or `retried` for an attempt that another followed. */
  outcome?: string
  /** The call whose settling led to this one with no more than microtasks between. */
  follows?: Call | undefined

  /** When its function began and ended, how, and how often it was called. */
  entered: number
  exited: number
  exit?: string
  entries: number

  /** When its signal was aborted, and when the event loop next turned. */
  aborted: number
  turnAfterAbort: number

  joins?: boolean
  readOnly?: boolean
  bare?: boolean
  isolation?: string | undefined
  /** The tenant that the program's text gives it. Empty for none. */
  tenant: string
  /** Whether a `runAs` is in a transaction and names another tenant. */
  switchesMidway?: boolean
  /** Each attempt at an outermost transaction is a call. This is how many more its `retry` allows. */
  retriesLeft?: number

  /** A statement's rows, how it was made to fail, and what the server said when it ran. */
  writes?: number[]
  fails?: false | 'when run' | 'when parsed' | 'at commit'
  /** Whether that failure is a serialization failure or a deadlock. */
  conflicts?: boolean
  answer?: Answer

  /** The rows that a cursor gave, and how many its loop would take. */
  rows?: (Answer & { n: number })[]
  wanted?: number
}

export interface Answer {
  id: number
  tenant: string
  isolation: string
  /** The rows that its own transaction had written. */
  sees: number[]
}

export interface History {
  sessions: Call[]
  /** What `onError` was given. */
  reported: string[]
  /** Whether the wait for a connection was given so little time that any may run out. */
  impatient: boolean
  /** How many lone reads the server ran in a read-only transaction, as it does those that are shared. */
  sharedReads: number
}

export const everyCall = (calls: Call[]): Call[] => calls.flatMap((call) => [call, ...everyCall(call.calls)])

/** The history as an indented list, for reading when the model disagrees. */
export function print(calls: Call[], indent = ''): string {
  return calls
    .map(({ id, kind, calls, follows: _follows, entries: _entries, ...rest }) => {
      const facts = Object.entries(rest).filter(([, value]) => value && value !== NEVER)
      const text = facts.map(([name, value]) => `${name}=${JSON.stringify(value)}`).join(' ')
      return `${indent}${kind} ${id}: ${text}\n${print(calls, `${indent}  `)}`
    })
    .join('')
}
