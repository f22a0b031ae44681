import { NestedTransaction, TransactionClosed } from '../errors.js'
import { capture, type Captured } from '../session/als-context.js'
import { hasLimits, watchLimits } from '../session/deadline.js'
import { nextMicrotask } from '../timers.js'
import type { Block } from './block.js'
import { requireIsolation } from './isolation.js'
import type { TransactionOptions } from './options.js'
import { Savepoint } from './savepoint.js'

const MAX_DEPTH = 1000
/** Levels that may start on one stack. A thousand would overflow it. */
const LEVELS_PER_STACK = 50

const JOINED_FAILED =
  'A nested transaction joined this one and failed, so its work cannot be undone alone. ' +
  'To carry on after a failure, use db.atomic() for it.'

/** Runs `fn` in a savepoint of `parent`, when its turn comes. */
export function runInSavepoint<T>(
  parent: Block,
  fn: () => unknown,
  options: TransactionOptions,
  name: string,
): Promise<T> {
  if (parent.depth >= MAX_DEPTH) {
    throw new NestedTransaction(`Atomics may be nested ${MAX_DEPTH} deep. Look for endless recursion.`)
  }
  return new Promise<T>((resolve, reject) => {
    const { isolation } = options
    let value: T
    let inContext: Captured | undefined
    let stopLimits: (() => void) | undefined

    const call = (): void => {
      if (!savepoint.accepts) return
      const checked = isolation ? (): unknown => requireIsolation(savepoint, isolation).then(fn) : fn
      const fulfilled = (result: T): void => {
        value = result
        savepoint.commit()
      }
      parent.context.settle(savepoint, checked, fulfilled, (error) => savepoint.rollBack(error), resolve)
    }
    const savepoint: Savepoint = new Savepoint(parent, options.readOnly === true, name, {
      started(): void {
        if (inContext) inContext(call)
        else if (savepoint.depth % LEVELS_PER_STACK === 0) nextMicrotask(call)
        else call()
      },
      ended(outcome, error): void {
        stopLimits?.()
        if (outcome === 'committed') resolve(value)
        else reject(error)
      },
    })

    if (hasLimits(options)) {
      savepoint.shielded = true
      stopLimits = watchLimits('atomic', options, (reason) => {
        if (savepoint.accepts) reject(reason)
        savepoint.rollBack(reason, true)
      })
    }
    savepoint.open()
    if (savepoint.state === 'queued') inContext = capture()
  })
}

/** Runs `fn` as a part of `block`, which cannot commit unless it fulfils. */
export function runJoined<T>(block: Block, fn: () => unknown, { isolation }: TransactionOptions): Promise<T> {
  if (!block.accepts) throw new TransactionClosed()
  block.join()
  return new Promise<T>((resolve, reject) => {
    const fulfilled = (value: T): void => {
      if (!block.accepts) reject(new TransactionClosed())
      else if (block.failure) reject(block.aborted())
      else resolve(value)
      block.leave()
    }
    const refused = (error: unknown): void => {
      reject(error)
      block.leave()
    }
    const rejected = (error: unknown): void => {
      block.spoil(error, JOINED_FAILED)
      refused(error)
    }
    const call = (): void => block.context.settle(block, fn, fulfilled, rejected, resolve)
    if (isolation && isolation !== block.transactionConnection.isolation)
      requireIsolation(block, isolation).then(call, refused)
    else call()
  })
}
