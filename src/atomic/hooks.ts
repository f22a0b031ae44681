import { TransactionClosed } from '../errors.js'
import { checkFunction } from '../options.js'
import { capture, type Captured } from '../session/als-context.js'
import type { Runtime } from '../session/runtime.js'
import type { Scope } from '../session/scope.js'
import { Block } from './block.js'

export interface Hook {
  readonly when: 'afterCommit' | 'afterRollback'
  readonly block: Block
  readonly fn: () => unknown
  readonly inContext: Captured
}

export function addHook(runtime: Runtime, when: Hook['when'], fn: () => unknown): void {
  checkFunction(when, fn)
  const scope = runtime.context.current
  if (scope instanceof Block) {
    if (!scope.accepts) throw new TransactionClosed()
    scope.hooks.push({ when, block: scope, fn, inContext: capture() })
  } else if (when === 'afterCommit') {
    new Promise((resolve) => resolve(fn())).catch((error) => runtime.report(error))
  }
}

function stands(block: Block | undefined): boolean {
  while (block?.outcome === 'committed') block = block.parent
  return block === undefined
}

/** Runs, in order and in `outer`, the hooks that the fate of their blocks calls for. Never rejects. */
export async function runHooks(hooks: Hook[], outer: Scope): Promise<void> {
  const { runtime } = outer.session
  for (const { when, block, fn, inContext } of hooks.splice(0)) {
    if (stands(block) !== (when === 'afterCommit')) continue
    await new Promise((resolve, reject) => {
      inContext(() => runtime.context.settle(outer, fn, resolve, reject))
    }).catch((error) => runtime.report(error))
  }
}
