import { createDatabase, sql } from 'pg-ambient'
import { drive, serve, url } from './serve.js'

const db = createDatabase({ connectionString: url, max: 10 }, { prepare: true })
const select = (id: number): Promise<unknown> =>
  db.query(sql`SELECT cents FROM accounts WHERE id = ${id % 320}`)
const request = (id: number): Promise<unknown> => db.run(() => select(id))

function heap(): number {
  globalThis.gc!()
  return process.memoryUsage().heapUsed
}

/** The heap that a request takes while it waits for the pool. */
async function bytesPerSession(sessions: number): Promise<number> {
  const held = await db.run(() => Promise.all(Array.from({ length: 10 }, db.getConnection)), {
    maxConcurrency: 0,
  })
  const before = heap()
  const waiting = Array.from({ length: sessions }, (_, id) => request(id))
  const bytes = (heap() - before) / sessions
  for (const { release } of held) release()
  await Promise.all(waiting)
  return bytes
}

async function fanOutSeconds(statements: number, inTransaction: boolean): Promise<number> {
  const fanOut = (): Promise<unknown> =>
    Promise.all(Array.from({ length: statements }, (_, id) => select(id)))
  const start = performance.now()
  await db.run(inTransaction ? db.transaction(fanOut) : fanOut)
  return (performance.now() - start) / 1000
}

serve({
  bytesPerSession,
  fanOutSeconds,
  run: (sessions: number, millis: number) => drive(sessions, millis, request),
})
