import { checkOptions, rules, type Rules } from '../options.js'
import type { CompatSession } from './public-session.js'

/* eslint-disable @typescript-eslint/no-explicit-any -- The callbacks see every wrapped function. */
export type Operation = (...args: any[]) => unknown

/** How a transaction or an atomic came out. */
export interface Outcome {
  isFulfilled(): boolean
  isRejected(): boolean
  value(): unknown
  reason(): unknown
}

/** One baton object ties each Request, Start and Finish together. */
export interface InstallOptions {
  /** Connections that the session may hold at once. Default: no cap. */
  maxConcurrency?: number
  onConnectionRequest?(baton: object): void
  onConnectionStart?(baton: object): void
  onConnectionFinish?(baton: object, error: unknown): void
  onTransactionConnectionRequest?(baton: object): void
  onTransactionConnectionStart?(baton: object): void
  onTransactionConnectionFinish?(baton: object, error: unknown): void
  onTransactionRequest?(baton: object, fn: Operation, args: unknown[]): void
  onTransactionStart?(baton: object, fn: Operation, args: unknown[]): void
  onTransactionFinish?(baton: object, fn: Operation, args: unknown[], outcome: Outcome): void
  onAtomicRequest?(baton: object, fn: Operation, args: unknown[]): void
  onAtomicStart?(baton: object, fn: Operation, args: unknown[]): void
  onAtomicFinish?(baton: object, fn: Operation, args: unknown[], outcome: Outcome): void
  onSubsessionStart?(parent: CompatSession, child: CompatSession): void
  onSubsessionFinish?(parent: CompatSession, child: CompatSession): void
  /** Called when a connection is released and no request is left waiting. */
  onSessionIdle?(): void
}

export type Callbacks = Required<Omit<InstallOptions, 'maxConcurrency'>>

const CALLBACKS = [
  ...['Connection', 'TransactionConnection', 'Transaction', 'Atomic'].flatMap((subject) =>
    ['Request', 'Start', 'Finish'].map((moment) => `on${subject}${moment}`),
  ),
  'onSubsessionStart',
  'onSubsessionFinish',
  'onSessionIdle',
] as (keyof Callbacks)[]

const RULES: Rules = {
  maxConcurrency: rules.limit,
  ...Object.fromEntries(CALLBACKS.map((name) => [name, rules.function])),
}

/** Checks the options, and gives every callback in a form that exists and does not throw. */
export function callbacksOf(options: InstallOptions, report: (error: unknown) => void): Callbacks {
  checkOptions('install', options, RULES)
  const guard =
    (name: keyof Callbacks) =>
    (...args: unknown[]): void => {
      try {
        ;(options[name] as Operation | undefined)?.(...args)
      } catch (error) {
        report(error)
      }
    }
  return Object.fromEntries(CALLBACKS.map((name) => [name, guard(name)])) as unknown as Callbacks
}

export function outcomeOf(result: PromiseSettledResult<unknown>): Outcome {
  const wrongSide = (): never => {
    throw new TypeError(`The outcome is ${result.status}: check isFulfilled() first`)
  }
  return {
    isFulfilled: () => result.status === 'fulfilled',
    isRejected: () => result.status === 'rejected',
    value: () => (result.status === 'fulfilled' ? result.value : wrongSide()),
    reason: () => (result.status === 'rejected' ? (result.reason as unknown) : wrongSide()),
  }
}
