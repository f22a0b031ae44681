import { db } from './db.js'

/** Each job that has run: whom PostgreSQL took it for, and which notes it could see. */
export const receipts: { order: number; role: string; tenant: string; visible: number[] }[] = []

export async function sendReceipt(order: number): Promise<void> {
  const seen = await db.one(`
    SELECT current_user AS role, current_setting('app.tenant', true) AS tenant,
           array(SELECT id FROM notes ORDER BY id) AS visible`)
  receipts.push({ order, ...seen })
}
