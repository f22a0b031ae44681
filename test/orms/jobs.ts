import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { afterEach, beforeEach, test } from 'node:test'
import { until } from '../support/wait.js'
import { db, reported, server } from './recipes/db.js'
import { receipts } from './recipes/receipts.js'
import { identityOf } from './recipes/tenant.js'

// A role belongs to the whole server, so the files that share this one leave it in place.
await server.admin(`
  DO $$ BEGIN CREATE ROLE app_user; EXCEPTION WHEN duplicate_object OR unique_violation THEN END $$;
  GRANT ALL ON notes TO app_user`)

export const migrate = (file: string) =>
  server.admin(readFileSync(new URL(`recipes/${file}`, import.meta.url), 'utf8'))

/** What holds for every queue. `jobTable` holds the jobs that are waiting. */
export function jobSuite(queueReceipt: (order: number) => Promise<unknown>, jobTable: string) {
  beforeEach(async () => {
    await server.admin(`DELETE FROM notes; DELETE FROM ${jobTable}`)
    receipts.length = 0
  })
  afterEach(() => assert.deepEqual(reported.splice(0), []))

  const jobs = async () => (await server.admin(`SELECT FROM ${jobTable}`)).length
  const placeOrder = (order) =>
    db.runTransaction(async () => {
      await db.query('INSERT INTO notes VALUES ($1)', [order])
      await queueReceipt(order)
    })
  const as = (tenant, fn) => db.run(() => db.runAs(identityOf(tenant), fn))

  test('a job is stored by the COMMIT of its transaction, and then runs as its tenant', async () => {
    await as('a', () =>
      db.runTransaction(async () => {
        await placeOrder(1)
        assert.deepEqual([await jobs(), receipts], [0, []])
        assert.equal(db.session!.stats.peakConnections, 1)
      }),
    )
    await until(() => receipts.length)
    assert.deepEqual(receipts, [{ order: 1, role: 'app_user', tenant: 'a', visible: [1] }])
  })

  test('a job is undone with its transaction, or with its atomic', async () => {
    const undo = new Error('undo')
    const failing = (order) => () => placeOrder(order).then(() => Promise.reject(undo))
    await assert.rejects(as('a', db.transaction(failing(1))), undo)
    await as('a', () => db.runTransaction(() => assert.rejects(db.runAtomic(failing(2)), undo)))
    assert.deepEqual([await jobs(), receipts], [0, []])
  })

  test('the jobs of concurrent tenants each run as their own', async () => {
    const orders = [1, 2, 3]
    await Promise.all(orders.map((order) => as(`tenant-${order}`, () => placeOrder(order))))
    await until(() => receipts.length === orders.length)
    assert.deepEqual(
      receipts.toSorted((a, b) => a.order - b.order),
      orders.map((order) => ({ order, role: 'app_user', tenant: `tenant-${order}`, visible: [order] })),
    )
  })

  test('a job with no tenant is refused', async () => {
    await assert.rejects(
      db.run(() => placeOrder(1)),
      /no tenant/,
    )
    assert.equal(await jobs(), 0)
  })

  test('a tenant cannot read what jobs carry', async () => {
    await assert.rejects(
      as('a', () => db.query(`SELECT * FROM ${jobTable}`)),
      { code: '42501' },
    )
  })
}
