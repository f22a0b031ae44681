import { PgBoss } from 'pg-boss'
import { db } from './db.js'
import { sendReceipt } from './receipts.js'
import { currentTenant, identityOf } from './tenant.js'

// Import this module at start-up, outside any session.
export const boss = new PgBoss({ db: { executeSql: (text, values) => db.pool.query(text, values) } })
boss.on('error', console.error)
await boss.start()
await boss.createQueue('receipt')

await boss.work<{ tenant: string; order: number }>('receipt', async (jobs) => {
  for (const { data, signal } of jobs) {
    await db.run(() => sendReceipt(data.order), { ...identityOf(data.tenant), name: 'receipt', signal })
  }
})

export const queueReceipt = (order: number) => boss.send('receipt', { tenant: currentTenant(), order })
