import { once } from 'node:events'
import type { Request, Response } from 'express'
import { live } from 'pg-ambient/live'
import type { Account } from './accounts.js'
import { db } from './db.js'
import { openEvents, sendEvent } from './events.js'
import { SCHEMA } from './schema.js'

/** Sends the accounts, and again whenever any process changes them. All open pages share one query. */
export async function streamBalances(_req: Request, res: Response): Promise<void> {
  const left = new AbortController()
  const { signal } = left
  res.once('close', () => left.abort())

  // The query keeps the settings of the session that it was made in, and does not need that session to last.
  const balances = await db.run(
    () => live<Account>(db, 'SELECT id, name, cents, points FROM accounts ORDER BY id', { signal }),
    { name: 'GET /accounts/live', settings: { search_path: SCHEMA } },
  )
  for await (const accounts of balances) {
    if (!res.headersSent) openEvents(res)
    // While a slow client catches up, `live` keeps only the latest rows.
    if (!sendEvent(res, accounts)) await once(res, 'drain', { signal })
  }
  res.end()
}
