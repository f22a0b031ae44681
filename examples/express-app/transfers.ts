import { sql } from 'pg-ambient'
import { getAccount } from './accounts.js'
import { announce } from './activity.js'
import { db } from './db.js'
import { Refusal } from './errors.js'

export interface Order {
  /** However often an order is sent under one key, its money moves once. */
  key: string
  from: number
  to: number
  cents: number
  memo: string
  promo: string | null
}

export interface Receipt extends Order {
  id: number
  /** The transfer had been made already, and nothing was done this time. */
  replayed: boolean
  /** What became of the promo code. */
  bonus?: string
}

const BONUS_POINTS = 100
/** By SQLSTATE: a foreign key violation and a unique violation. */
const BONUS_REFUSALS: Record<string, string> = { 23503: 'unknown code', 23505: 'already claimed' }

/** A savepoint: if the claim fails, the points are undone and the transfer stands. */
const claimBonus = db.atomic(async (account: number, promo: string): Promise<string> => {
  await db.none(sql`UPDATE accounts SET points = points + ${BONUS_POINTS} WHERE id = ${account}`)
  await db.none(sql`INSERT INTO claims ${sql.insert({ account_id: account, promo })}`)
  db.afterCommit(() => announce(`Account ${account} earned ${BONUS_POINTS} points`))
  return 'granted'
})

export const transfer = db.transaction(
  async (order: Order): Promise<Receipt> => {
    const { key, from, to, cents, memo, promo } = order
    db.afterRollback(() => announce(`Rolled back: ${cents} cents from account ${from} to ${to}`))

    // Locking in order of id keeps transfers from deadlocking with each other.
    const accounts = await Promise.all(
      [from, to].sort((a, b) => a - b).map((id) => getAccount(id, { lock: true })),
    )
    const made = await db.oneOrNone<{ id: number }>(sql`
      INSERT INTO transfers ${sql.insert({ key, from_id: from, to_id: to, cents, memo, promo })}
      ON CONFLICT (key) DO NOTHING RETURNING id`)
    if (!made) return replay(order)
    if (accounts.some((account) => account.id === from && account.cents < cents)) {
      throw new Refusal(422, `Account ${from} has insufficient funds.`)
    }

    // Statements issued together share one round trip.
    await Promise.all([
      db.none(sql`UPDATE accounts SET cents = cents - ${cents} WHERE id = ${from}`),
      db.none(sql`UPDATE accounts SET cents = cents + ${cents} WHERE id = ${to}`),
    ])
    db.afterCommit(() => announce(`Moved ${cents} cents from account ${from} to ${to}${memo && `: ${memo}`}`))

    const bonus = promo === null ? undefined : await claimBonus(from, promo).catch(explainBonusRefusal)
    return { id: made.id, ...order, replayed: false, bonus }
  },
  // Other programs may lock accounts in any order. If PostgreSQL picks us to break a deadlock, start again.
  { retry: 3, isolation: 'read committed' },
)

async function replay(order: Order): Promise<Receipt> {
  const { key, from, to, cents, memo, promo } = order
  const earlier = await db.oneOrNone<{ id: number }>(sql`
    SELECT id FROM transfers
    WHERE (key, from_id, to_id, cents, memo) = (${sql.join([key, from, to, cents, memo])})
      AND promo IS NOT DISTINCT FROM ${promo}`)
  if (!earlier) throw new Refusal(409, 'That Idempotency-Key was used for a different transfer.')
  return { id: earlier.id, ...order, replayed: true }
}

function explainBonusRefusal(error: { code?: string }): string {
  const reason = BONUS_REFUSALS[error.code ?? '']
  if (!reason) throw error
  return reason
}
