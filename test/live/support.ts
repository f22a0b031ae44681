import assert from 'node:assert/strict'
import { live, trackSql, watch, type Change, type Gap } from 'pg-ambient/live'
import { cleanup } from '../support/cleanup.js'
import type { TestDatabase } from '../support/database.js'
import { until } from '../support/wait.js'

export const pollMillis = 5

let tables = 0

/** Makes a tracked table with a name of its own. */
export async function trackedTable(server: TestDatabase, columns = 'id int PRIMARY KEY, n int', rest = '') {
  const name = `t${++tables}`
  await server.admin(`CREATE TABLE ${name} (${columns}) ${rest}; ${trackSql([name])}`)
  return name
}

/** A Database whose `onError` collects. */
export function openCollecting(t, server: TestDatabase, config = {}, options = {}) {
  const errors: any[] = []
  return { errors, db: server.open(t, config, { onError: (error) => void errors.push(error), ...options }) }
}

/** Watches, and collects the changes and the gaps. */
export async function record(t, db, names: string[], options = {}) {
  const changes: Change[] = []
  const gaps: Gap[] = []
  const subscription = await watch(db, names, (change) => void changes.push(change), {
    pollMillis,
    onGap: (gap) => void gaps.push(gap),
    ...options,
  })
  cleanup(t, () => subscription.stop())
  return {
    changes,
    gaps,
    subscription,
    /** Waits for the change that leaves a row with this id. */
    reached: (id) => until(() => changes.some(({ row }) => row?.id === id), { message: `row ${id} arrives` }),
    summary: () => changes.map(({ op, row, old }) => [op, (row ?? old)?.id].join(' ').trim()),
    reasons: () => gaps.map(({ reason }) => reason),
  }
}

/** Starts a live query as `identity`, to be read one result at a time. */
export async function follow(t, db, query, identity = {}, options = {}) {
  const iterator = await db.run(() => live(db, query, { pollMillis, ...options }), identity)
  cleanup(t, () => iterator.return())
  return {
    iterator,
    async next() {
      const { done, value } = await iterator.next()
      assert.equal(done, false)
      return value
    },
  }
}
