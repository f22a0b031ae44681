import { Readable } from 'node:stream'
import type { Exchange } from '../middleware/adapter.js'
import { type Stage, visitOf } from './chains.js'
import { type Visit, WHO } from './ledger.js'

/** A borrower that changes its connection, and resets it in `finally`. An abort refuses the reset. */
async function borrowAndChange({ db, ledger }: Stage, visit: Visit, meanwhile?: () => void) {
  const client = await db.pool.connect()
  try {
    await client.query(`SET ROLE ${ledger.borrowersRole}; SET app.tenant = '${visit.tenant}'`)
    meanwhile?.()
    await client.query('SELECT pg_sleep(0.001)')
  } finally {
    await client.query('RESET ROLE; RESET app.tenant').then(() => client.release(), client.release)
  }
}

/** Every route by which a handler reaches PostgreSQL. Each gives the row of its `WHO`. */
export const OPERATIONS: Record<string, (stage: Stage, visit: Visit) => Promise<any>> = {
  query: ({ db }) => db.one(WHO),
  pool: async ({ db }) => (await db.pool.query(WHO)).rows[0],
  transaction: ({ db }) => db.runAtomic(() => db.one(WHO)),
  async insert({ db }, visit) {
    visit.inserts++
    return db.one(`WITH added AS (INSERT INTO entries VALUES ($1, $2)) ${WHO}`, [visit.id, visit.tenant])
  },
  async borrowed({ db }) {
    const client = await db.pool.connect()
    return client
      .query(WHO)
      .then(({ rows }) => rows[0])
      .finally(() => client.release())
  },
  async cursor({ db }) {
    for await (const row of db.cursor(WHO)) return row
  },
}

function upset(visit: Visit) {
  if (visit.fault === 'throw') throw new Error('The handler has failed')
  if (visit.fault === 'leave') visit.leave!()
  if (visit.fault === 'timeout') visit.timeOut?.()
  if (visit.fault === 'abort') visit.controller!.abort()
}

/** Does what the visit says, and has each statement judged. */
export async function handle(stage: Stage, x: Exchange, isTransactional: boolean) {
  const { db, ledger } = stage
  const visit = visitOf(stage, x.req)
  const ask = (where: string) => ledger.ask(db, visit, where, visit.tenant)
  if (db.session?.name !== `POST /${visit.id}`) {
    ledger.wrong.push(`request ${visit.id}: its handler ran in the session ${db.session?.name}`)
  }
  for (const [index, name] of visit.operations.entries()) {
    if (index === visit.faultAt && visit.fault) {
      // A plain SET stays on its connection, so it is safe only where the connection is the borrower's alone.
      const borrows = visit.fault === 'abort' && !isTransactional && !process.env.TEST_POOLER_PORT
      if (borrows)
        await db.run(() => borrowAndChange(stage, visit, () => upset(visit)), {
          signal: visit.controller!.signal,
        })
      else upset(visit)
      if (visit.fault === 'deadline') await db.query('SELECT pg_sleep(0.05)')
    }
    ledger.judge(visit, name, visit.tenant, await OPERATIONS[name]!(stage, visit))
  }
  // Outside a transaction nothing keeps a handler from answering second, after a timeout.
  if (visit.fault === 'timeout' && visit.timeOut && !isTransactional) return
  if (isTransactional && visit.id % 8 === 0) db.afterCommit(() => ask('a commit hook'))
  x.status(visit.fault === 'refuse' ? 422 : 201)
  if (visit.id % 8 !== 1) return x.send('done')
  async function* chunks() {
    yield 'do'
    await ask('a streamed body')
    yield 'ne'
  }
  x.stream(Readable.from(chunks()))
}

/** The error handler of a handler that threw has the tenant too. */
export async function handleError(stage: Stage, error: any, x: Exchange) {
  const visit = visitOf(stage, x.req)
  stage.ledger.judgeError(visit, 'the error handler', error)
  if (visit.fault === 'throw') await stage.ledger.ask(stage.db, visit, 'the error handler', visit.tenant)
  if (x.res?.headersSent) return
  x.status(500)
  x.send('sorry')
}
