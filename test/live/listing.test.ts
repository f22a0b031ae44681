// A poll that follows a few changes lists the next ones itself. These tests decide when each poll is taken.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { freshDatabase } from '../support/database.js'
import { startProxy } from '../support/proxy.js'
import { until } from '../support/wait.js'
import { follow, openCollecting, record, trackedTable } from './support.js'

const server = await freshDatabase()
const SELDOM = { pollMillis: 600_000 }

/** Two watched tables. The next poll is one that lists, and `sent` counts from there. */
async function steadyWatchers(t, before = async (_db, _tables) => {}) {
  const columns = 'id int PRIMARY KEY, body text'
  const tables = [await trackedTable(server, columns), await trackedTable(server, columns)]
  const proxy = await startProxy(t, server.pooledConfig)
  const { db, errors } = openCollecting(t, server, proxy.config)
  const first = await record(t, db, [tables[0]], SELDOM)
  const second = await record(t, db, [tables[1]], SELDOM)
  await before(db, tables)
  const idle = await trackedTable(server)
  // Each new watcher asks for one poll.
  const poll = () => record(t, db, [idle], { ...SELDOM, after: second.subscription.position })

  await server.admin(`INSERT INTO ${tables[0]} VALUES (0)`)
  await poll()
  await first.reached(0)
  const from = proxy.statements.length
  const sent = (pattern) => proxy.statements.slice(from).filter((text) => pattern.test(text)).length
  return { tables, first, second, poll, sent, errors }
}

const LISTING_POLL = /'changed'.*'relations'/s
const OWN_LISTING = /'relations'.*recast_id/s

test("watchers take their own tables' changes from the poll's listing, and ask for no other", async (t) => {
  const { tables, first, second, poll, sent, errors } = await steadyWatchers(t)
  await server.admin(`
    INSERT INTO ${tables[0]} VALUES (1, 'a'); INSERT INTO ${tables[1]} VALUES (7);
    UPDATE ${tables[0]} SET body = 'b' WHERE id = 1; DELETE FROM ${tables[0]} WHERE id = 0;
    INSERT INTO ${tables[0]} VALUES (2); INSERT INTO ${tables[1]} VALUES (8)`)
  await poll()
  await Promise.all([first.reached(2), second.reached(8)])
  assert.deepEqual(first.summary(), ['insert 0', 'insert 1', 'update 1', 'delete 0', 'insert 2'])
  assert.deepEqual([first.changes[2].old.body, first.changes[2].row.body], ['a', 'b'])
  assert.deepEqual(second.summary(), ['insert 7', 'insert 8'])
  assert.deepEqual([sent(LISTING_POLL), sent(OWN_LISTING), errors], [1, 0, []])
})

test('a burst that fills the listing hides no change of its own table or of another', async (t) => {
  let loop
  const { tables, first, second, poll, sent } = await steadyWatchers(t, async (db, [, other]) => {
    loop = await follow(t, db, `SELECT id FROM ${other}`, {}, SELDOM)
    assert.deepEqual(await loop.next(), [])
  })
  await server.admin(`INSERT INTO ${tables[0]} SELECT generate_series(1, 1001)`)
  await server.admin(`INSERT INTO ${tables[1]} VALUES (7)`)
  await poll()
  await Promise.all([first.reached(1001), second.reached(7)])
  assert.deepEqual(await loop.next(), [{ id: 7 }])
  assert.deepEqual([first.changes.length, sent(LISTING_POLL)], [1002, 1])
})

test('listed changes that are too large for one page come in several, each once', async (t) => {
  const { tables, first, poll, sent } = await steadyWatchers(t)
  await server.admin(`INSERT INTO ${tables[0]} SELECT generate_series(1, 3), repeat('x', 3000000)`)
  await poll()
  await first.reached(3)
  assert.deepEqual(first.summary(), ['insert 0', 'insert 1', 'insert 2', 'insert 3'])
  assert.deepEqual([sent(LISTING_POLL), sent(/AS whole/)], [1, 3])
})

test('a listed change from before its column changed type is a gap, and never a row of the new type', async (t) => {
  const { tables, first, poll, sent } = await steadyWatchers(t)
  await server.admin(`INSERT INTO ${tables[0]} VALUES (1, '5')`)
  await server.admin(`ALTER TABLE ${tables[0]} ALTER body TYPE int USING 9`)
  await server.admin(`INSERT INTO ${tables[0]} VALUES (2, 6)`)
  await poll()
  await until(() => first.gaps.length > 0)
  assert.deepEqual(first.reasons(), ['altered'])
  assert.ok(!first.summary().includes('insert 1') && sent(LISTING_POLL) > 0)
})

test('a watcher that is behind the poll before reads the changes in between', async (t) => {
  const table = await trackedTable(server)
  const { db } = openCollecting(t, server)
  const ahead = await record(t, db, [table], SELDOM)
  const after = ahead.subscription.position
  await server.admin(`INSERT INTO ${table} VALUES (1)`)
  await record(t, db, [table], SELDOM)
  await server.admin(`INSERT INTO ${table} VALUES (2)`)
  const behind = await record(t, db, [table], { ...SELDOM, after })
  await Promise.all([ahead.reached(2), behind.reached(2)])
  assert.deepEqual(behind.summary(), ['insert 1', 'insert 2'])
})
