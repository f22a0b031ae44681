import { sql } from 'pg-ambient'
import { db } from './db.js'
import { Refusal } from './errors.js'
import { queries } from './queries.js'

export interface Account {
  id: number
  name: string
  cents: number
  points: number
}

export function listAccounts(): Promise<Account[]> {
  return queries.accounts.list()
}

/** With `lock`, nobody else can change the account until the current transaction ends. */
export async function getAccount(id: number, { lock = false } = {}): Promise<Account> {
  const account = await db.oneOrNone<Account>(
    sql`SELECT id, name, cents, points FROM accounts WHERE id = ${id} ${lock ? sql`FOR UPDATE` : sql``}`,
  )
  if (!account) throw new Refusal(404, `There is no account ${id}.`)
  return account
}

export async function openAccount(name: string): Promise<Account> {
  const account = await queries.accounts.open({ name })
  if (!account) throw new Refusal(409, 'There is an account of that name already.')
  return account
}
