/** A test's context, or anything else with an `after` hook. */
export interface Owner {
  after(fn: () => unknown): void
}

const stacks = new WeakMap<Owner, (() => unknown)[]>()

/**
 * As `t.after`, but last in, first out, and a failing step does not skip the others. So a Database ends
 * before the proxy that it talks through.
 */
export function cleanup(t: Owner, step: () => unknown): void {
  if (!stacks.has(t)) {
    const steps: (() => unknown)[] = []
    stacks.set(t, steps)
    t.after(async () => {
      const errors: unknown[] = []
      for (let next = steps.pop(); next; next = steps.pop()) {
        try {
          await next()
        } catch (error) {
          errors.push(error)
        }
      }
      if (errors.length > 0) throw errors[0]
    })
  }
  stacks.get(t)!.push(step)
}
