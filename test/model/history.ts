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
    | 'getConnection'
    | 'pool.connect'
    | 'afterCommit'
    | 'afterRollback'
  /** The calls that were made in its scope, in order. A joined transaction has no scope, nor a pool client. */
  calls: Call[]
  called: number
  settled: number
  /** `ok`, or the name of what it was rejected with. */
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
  tenant?: string

  /** A statement's rows, how it was made to fail, and what the server said when it ran. */
  writes?: number[]
  fails?: false | 'when run' | 'when parsed' | 'at commit'
  answer?: { id: number; tenant: string; sees: number[] }
}

export interface History {
  sessions: Call[]
  /** What `onError` was given. */
  reported: string[]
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
