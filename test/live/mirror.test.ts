// A copy of a table, kept from `watch` alone under random writes and faults, must end up equal to the table.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { isDeepStrictEqual } from 'node:util'
import fc from 'fast-check'
import { watch } from 'pg-ambient/live'
import { freshDatabase } from '../support/database.js'
import { startProxy } from '../support/proxy.js'
import { until } from '../support/wait.js'
import { openCollecting, trackedTable } from './support.js'

const server = await freshDatabase()
const WRITERS = 3

const writer = fc.nat(WRITERS - 1)
const step = (kind, fields = {}) => fc.record({ kind: fc.constant(kind), ...fields })
const write = step('write', {
  writer,
  id: fc.nat(7),
  how: fc.constantFrom('put', 'put', 'delete', 'move', 'undone'),
})
const steps = fc.array(
  fc.oneof(
    { weight: 12, arbitrary: write },
    { weight: 6, arbitrary: step('end', { writer, how: fc.constantFrom('COMMIT', 'COMMIT', 'ROLLBACK') }) },
    { weight: 3, arbitrary: step('poll') },
    {
      weight: 1,
      arbitrary: step('cut', {
        when: fc.constantFrom('before', 'after'),
        flight: fc.integer({ min: 1, max: 9 }),
      }),
    },
    { weight: 1, arbitrary: step('stop') },
    { weight: 2, arbitrary: step('resume') },
    { weight: 1, arbitrary: step('upset', { how: fc.constantFrom('truncate', 'alter', 'lapse', 'prune') }) },
  ),
  { minLength: 25, maxLength: 60 },
)

test('a copy that is kept from watch equals its table', async (t) => {
  const proxy = await startProxy(t, server.pooledConfig)
  const { db, errors } = openCollecting(t, server, proxy.config)
  const writers = await Promise.all(Array.from({ length: WRITERS }, () => server.connect(t)))
  // A writer gives way instead of waiting for another, since one loop drives them all.
  for (const client of writers) await client.query(`SET lock_timeout = '1ms'`)
  const totals = { changes: 0, gaps: 0 }

  async function trial(program) {
    const table = await trackedTable(server)
    const read = async () =>
      new Map((await server.admin(`SELECT id, n FROM ${table}`)).map(({ id, n }) => [id, n]))
    const open = new Set<number>()
    const faults: any[] = []
    const wrong: unknown[] = []
    let copy = new Map()
    let counter = 0
    let upset = false
    let position
    let subscription
    let handling: Promise<unknown> = Promise.resolve()

    function apply(change) {
      const { op, row, old } = change
      totals.changes++
      // Until something may have been missed, each change must follow exactly from those before it.
      if (!upset && op !== 'truncate' && copy.get((old ?? row).id) !== old?.n) wrong.push(change)
      if (op === 'truncate') copy.clear()
      if (old) copy.delete(old.id)
      if (row) copy.set(row.id, row.n)
      position = change.position
    }
    async function reload(gap) {
      totals.gaps++
      if (!upset) wrong.push(gap)
      copy = await read()
      position = gap.position
    }
    async function resume() {
      const options = { after: position, pollMillis: 2, onGap: (gap) => (handling = reload(gap)) }
      subscription ??= await until(() => watch(db, [table], apply, options).catch(() => undefined))
      position ??= subscription.position
    }
    async function stop() {
      await subscription?.stop()
      await handling
      subscription = undefined
    }
    async function end(at, how) {
      if (open.delete(at)) await writers[at].query(how)
    }
    const texts = {
      put: (id) =>
        `INSERT INTO ${table} VALUES (${id}, ${++counter}) ON CONFLICT (id) DO UPDATE SET n = ${counter}`,
      delete: (id) => `DELETE FROM ${table} WHERE id = ${id}`,
      move: (id) => `UPDATE ${table} SET id = (id + 1) % 8 WHERE id = ${id}`,
      undone: (id) => `${texts.put(id)}; ROLLBACK TO s`,
      truncate: () => `TRUNCATE ${table}`,
      alter: () => `ALTER TABLE ${table} ALTER n TYPE int USING n + 1000, ADD c${++counter} int`,
      lapse: () => `LOCK pgambient.epoch; UPDATE pgambient.epoch SET expires = 1, written_by = DEFAULT;
        SELECT setval('pgambient.lease', 1)`,
      prune: () => `INSERT INTO pgambient.checkpoints VALUES (0, pg_current_snapshot());
        SELECT pgambient.renew(); SELECT pgambient.prune('0')`,
    }

    await resume()
    try {
      for (const { kind, writer, id, how, when, flight } of program) {
        if (kind === 'write') {
          if (!open.has(writer)) await writers[writer].query('BEGIN')
          open.add(writer)
          await writers[writer].query('SAVEPOINT s')
          await writers[writer].query(texts[how](id)).catch((error) => {
            assert.ok(['55P03', '57014', '23505'].includes(error.code), error)
            return writers[writer].query('ROLLBACK TO s')
          })
        } else if (kind === 'upset') {
          if (how === 'truncate' || how === 'alter') for (const at of [...open]) await end(at, 'COMMIT')
          upset ||= how !== 'truncate'
          await server.admin(texts[how]())
        } else if (kind === 'poll' && subscription) {
          const flights = proxy.flights.length
          await until(() => proxy.flights.length > flights + 3)
        } else if (kind === 'cut') faults.push(proxy.fault({ action: 'cut', when, flight }))
        else if (kind === 'end') await end(writer, how)
        else if (kind === 'stop') await stop()
        else if (kind === 'resume') await resume()
      }
      await resume()
      for (const at of [...open]) await end(at, 'COMMIT')
      await server.admin(`INSERT INTO ${table} VALUES (99, 0)`)
      const expected = await read()
      await until(() => isDeepStrictEqual(copy, expected)).catch(() => {})
      assert.deepEqual(copy, expected)
      assert.deepEqual(wrong, [])
    } finally {
      for (const fault of faults) fault.disarm()
      for (const at of [...open]) await end(at, 'ROLLBACK')
      await stop()
    }
  }

  const { LIVE_RUNS = 12, LIVE_SEED = 16 } = process.env
  await fc.assert(fc.asyncProperty(steps, trial), {
    numRuns: Number(LIVE_RUNS),
    seed: Number(LIVE_SEED),
    endOnFailure: true,
  })
  assert.ok(totals.changes > 0 && totals.gaps > 0 && errors.length > 0, 'it met changes, gaps and cut links')
})
