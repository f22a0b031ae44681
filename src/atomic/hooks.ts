import { TransactionClosed } from '../errors.js'
import { checkFunction, warnOfGenerator } from '../options.js'
import { capture } from '../session/als-context.js'
import type { Runtime } from '../session/runtime.js'
import type { SessionScope } from '../session/session-scope.js'
import { Block, type Hook } from './block.js'

export function addHook(runtime: Runtime, when: Hook['when'], fn: () => unknown): void {
  checkFunction(when, fn)
  warnOfGenerator(when, fn)
  const block = runtime.context.current
  const report = (error: unknown): void => runtime.report(error)
  if (!(block instanceof Block)) {
    if (when === 'afterCommit') new Promise((resolve) => resolve(fn())).catch(report)
    return
  }
  if (!block.accepts) throw new TransactionClosed()
  // The hook runs outside the transaction, with the async context and the identity of the code that added it.
  const inContext = capture()
  const outer = (block.transactionConnection.scope as SessionScope).as(block.identity)
  const run = (): Promise<void> =>
    new Promise<void>((resolve, reject) =>
      inContext(() => runtime.context.settle(outer, fn, resolve, reject)),
    ).catch(report)
  block.hooks.push({ when, block, run })
}

/** Whether the work of a block and of all the blocks around it was kept. */
function stands(block: Block | undefined): boolean {
  while (block?.outcome === 'committed') block = block.parent
  return block === undefined
}

/** Runs, in order, the hooks that the fate of their blocks calls for. Never rejects. */
export async function runHooks(hooks: Hook[]): Promise<void> {
  for (const { when, block, run } of hooks.splice(0)) {
    if (stands(block) === (when === 'afterCommit')) await run()
  }
}
