import { randomUUID } from 'node:crypto'
import type { Database } from 'pg-ambient'
import { listPrepared, prepareTransaction } from 'pg-ambient/two-phase'

// The first server also keeps the decisions: CREATE TABLE decisions (id text PRIMARY KEY, commits boolean NOT NULL)

/** Records a decision unless there is one already, and gives the one that stands. */
async function decide(first: Database, id: string, commits: boolean): Promise<boolean> {
  const text = `INSERT INTO decisions VALUES ($1, $2)
    ON CONFLICT (id) DO UPDATE SET id = excluded.id RETURNING commits`
  return (await first.run(() => first.one(text, [id, commits]))).commits
}

export async function commitOnBoth(
  first: Database,
  second: Database,
  onFirst: () => unknown,
  onSecond: () => unknown,
) {
  const id = `both:${randomUUID()}`
  const results = await Promise.allSettled([
    first.run(() => prepareTransaction(first, id, onFirst)),
    second.run(() => prepareTransaction(second, id, onSecond)),
  ])
  const failure = results.find((result) => result.status === 'rejected')
  const commits = await decide(first, id, !failure)
  for (const result of results) {
    if (result.status === 'fulfilled') await (commits ? result.value.commit() : result.value.rollback())
  }
  if (!commits) throw failure?.reason ?? new Error('Recovery rolled the transaction back')
}

/** Run this at start-up and on a timer. It finishes what a crash or a lost connection has left. */
export async function recover(first: Database, second: Database, olderThanMillis = 60_000) {
  for (const db of [first, second]) {
    for (const { id, preparedAt, commit, rollback } of await listPrepared(db)) {
      if (!id.startsWith('both:') || Date.now() - preparedAt.getTime() < olderThanMillis) continue
      await ((await decide(first, id, false)) ? commit() : rollback())
    }
  }
}
