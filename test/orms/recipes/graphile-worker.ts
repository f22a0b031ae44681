import { run } from 'graphile-worker'
import { sql } from 'pg-ambient'
import { db } from './db.js'
import { sendReceipt } from './receipts.js'
import { currentTenant, identityOf } from './tenant.js'

// graphile-worker warns about a pool that lacks these listeners.
db.pool.on('error', console.error).on('connect', (client) => client.on('error', console.error))

// Import this module at start-up, outside any session.
export const runner = await run({
  pgPool: db.pool,
  taskList: {
    async receipt(payload, { abortSignal: signal }) {
      const { tenant, order } = payload as { tenant: string; order: number }
      await db.run(() => sendReceipt(order), { ...identityOf(tenant), name: 'receipt', signal })
    },
  },
})

export const queueReceipt = (order: number) =>
  db.query(sql`SELECT add_job('receipt', ${{ tenant: currentTenant(), order }})`)
