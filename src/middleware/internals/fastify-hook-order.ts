import type { FastifyInstance } from 'fastify'
import { privatePart } from './private-parts.js'

/*
 * Fastify keeps one list of hooks for each kind, and so forgets whether an `onSend` hook was added before a
 * `preHandler` or after it. That order decides the identity of the `onSend` hook, so it is recorded here.
 */

type Hooks = Record<string, object[] | undefined> & { add?: (kind: string, hook: object) => void }

/** The place of a route's own hooks, which come after those of any instance. */
export const ON_ROUTE = Number.MAX_SAFE_INTEGER

const places = new WeakMap<object, number>()
let count = 0

/** Numbers the hooks of `instance`: those that it has, and those that it is given from now on. */
export function recordHookOrder(instance: FastifyInstance): void {
  const hooks = privatePart<Hooks>(instance, 'fastify.hooks')
  if (!hooks?.add || Object.hasOwn(hooks, 'add')) return
  for (const list of Object.values(hooks)) if (Array.isArray(list)) list.forEach(record)
  const add = hooks.add.bind(hooks)
  hooks.add = (kind, hook): void => {
    add(kind, hook)
    record(hook)
  }
}

function record(hook: object): void {
  if (!places.has(hook)) places.set(hook, ++count)
}

/** When `hook` was added to an instance, as a number that rises with time. */
export function placeOf(hook: object | undefined): number {
  return (hook && places.get(hook)) ?? ON_ROUTE
}

/** The hooks of one kind that `instance` has. A route's list starts with bound copies of these. */
export function hooksOf(instance: object, kind: string): object[] {
  return privatePart<Hooks>(instance, 'fastify.hooks')?.[kind] ?? []
}
