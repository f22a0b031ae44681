import assert from 'node:assert/strict'
import { afterEach, beforeEach, describe, test } from 'node:test'
import { sandbox } from 'pg-ambient/testing'
import { until } from '../support/wait.js'
import { LIBRARIES } from './libraries.js'
import { db, reported, server, stored, tenant } from './recipes/db.js'

beforeEach(() => server.admin('DELETE FROM notes'))
afterEach(async () => {
  await until(() => db.stats().inUse === 0)
  assert.deepEqual(reported.splice(0), [])
})

const undo = new Error('undo')
const range = (length) => Array.from({ length }, (_, at) => at + 1)
const inTransaction = (fn, options?) => db.run(db.transaction(fn, options))
const rejects = (work, ...expected) => assert.rejects(async () => work, ...(expected as [any]))
const waitingOn = async (event) =>
  (
    await server.admin(
      'SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = $1',
      [event],
    )
  ).length

const PLACES = {
  'outside any session': (fn, _options?) => fn(),
  'in a session': (fn, _options?) => db.run(fn),
  'in a session with settings': (fn, _options?) => db.run(fn, tenant('tenant-a')),
  'in a transaction': inTransaction,
  'in a transaction with settings': (fn, options?) => db.run(db.transaction(fn, options), tenant('tenant-a')),
}

for (const [name, library] of Object.entries(LIBRARIES)) {
  describe(name, () => {
    test('keeps its statements and transactions under the cap, and leaves room for others', async (t) => {
      const holder = await server.connect(t)
      await holder.query('BEGIN; LOCK notes')
      const greedy = async () => {
        await Promise.all(
          range(12).map((id) =>
            id % 2 ? library.insert(id) : library.transaction(async (tx) => tx.insert(id)),
          ),
        )
        return db.session!.stats.peakConnections
      }
      const peak = db.run(greedy, { maxConcurrency: 2 })
      await until(async () => (await waitingOn('relation')) >= 2)
      assert.deepEqual(await db.run(() => library.raw('SELECT 1 AS n')), [{ n: 1 }])
      await holder.query('COMMIT')
      assert.equal(await peak, 2)
      assert.deepEqual(await stored(), range(12))
    })

    test('commits with the ambient transaction, on its one connection', async () => {
      await inTransaction(async () => {
        await Promise.all(range(3).map((id) => library.insert(id)))
        await db.query('INSERT INTO notes VALUES (4)')
        assert.deepEqual(await library.ids(), range(4))
        assert.deepEqual(await stored(), [])
        assert.equal(db.session!.stats.peakConnections, 1)
      })
      assert.deepEqual(await stored(), range(4))
    })

    test('rolls back with it, its own committed transactions included', async () => {
      const work = inTransaction(async () => {
        await library.insert(1)
        await library.transaction(async (tx) => tx.insert(2))
        throw undo
      })
      await rejects(work, undo)
      assert.deepEqual(await stored(), [])
    })

    test('runs a query that is returned without an await inside the transaction', async () => {
      await inTransaction(() => library.insert(1))
      await rejects(inTransaction(() => library.insert(2), { readOnly: true }))
      assert.deepEqual(await stored(), [1])
    })

    test('fails alone in an atomic, and otherwise fails the transaction', async () => {
      await inTransaction(async () => {
        await library.insert(1)
        await rejects(db.runAtomic(() => library.insert(1)))
        await library.insert(2)
      })
      const swallowing = inTransaction(async () => {
        await library.insert(3)
        await rejects(library.insert(3))
      })
      await rejects(swallowing, { name: 'TransactionAborted' })
      assert.deepEqual(await stored(), [1, 2])
    })

    test('loses only its own transaction to an error swallowed there', async () => {
      await inTransaction(async () => {
        const own = library.transaction(async (tx) => {
          await tx.insert(1)
          await rejects(tx.insert(1))
        })
        // The others do not read the command tag of their COMMIT.
        await (name === 'Kysely 0.28' ? rejects(own) : own)
        await library.insert(2)
      })
      assert.deepEqual(await stored(), [2])
    })

    test('is refused after its transaction has ended', async () => {
      const late = await inTransaction(() => db.session!.bind(async () => library.insert(1)))
      await rejects(late())
      assert.deepEqual(await stored(), [])
    })

    for (const [place, within] of Object.entries(PLACES)) {
      test(`nests its own transactions ${place}`, async () => {
        await within(() =>
          library.transaction(async (tx) => {
            await tx.insert(1)
            const middle = tx.transaction(async (middle) => {
              await middle.insert(2)
              await middle.transaction(async (inner) => inner.insert(3))
              await middle.insert(1)
            })
            await rejects(middle)
            await tx.transaction(async (inner) => inner.insert(4))
            assert.deepEqual(await stored(), [])
          }),
        )
        assert.deepEqual(await stored(), [1, 4])
      })

      test(`keeps its concurrent transactions apart ${place}`, async () => {
        const one = (id) =>
          library.transaction(async (tx) => {
            await tx.insert(id)
            await new Promise(setImmediate)
            await tx.insert(id + 10)
            if (id === 2) throw undo
            if (id === 4) await tx.insert(id)
          })
        const outcomes = await within(() => Promise.allSettled([...range(5).map(one), library.insert(6)]))
        assert.deepEqual(
          outcomes.map(({ status }) => status === 'fulfilled'),
          [true, false, true, false, true, true],
        )
        assert.deepEqual(await stored(), [1, 3, 5, 6, 11, 13, 15])
      })

      test(`gets the isolation level that it asks for ${place}`, async () => {
        const read = (tx) => tx.raw("SELECT current_setting('transaction_isolation') AS level")
        const rows = await within(() => library.transaction(read, 'serializable'), {
          isolation: 'serializable',
        })
        assert.deepEqual(rows, [{ level: 'serializable' }])
      })

      if (place === 'outside any session') continue

      test(`is cancelled by an abort, within its own transaction ${place}`, async () => {
        const controller = new AbortController()
        let own
        const sleep = () =>
          (own = library.transaction(async (tx) => {
            await tx.insert(1)
            await tx.raw('SELECT pg_sleep(60)::text')
          }))
        const work = db.run(place.includes('transaction') ? db.transaction(sleep) : sleep, {
          ...(place.includes('settings') && tenant('tenant-a')),
          signal: controller.signal,
        })
        await until(() => waitingOn('PgSleep'))
        controller.abort(undo)
        await Promise.all([rejects(work, undo), rejects(own)])
        await until(async () => (await waitingOn('PgSleep')) === 0)
        assert.deepEqual(await stored(), [])
      })

      test(`rejects when the backend is killed, within its own transaction ${place}`, async () => {
        const work = within(() =>
          library.transaction(async (tx) => {
            await tx.insert(1)
            const [{ pid }] = await tx.raw('SELECT pg_backend_pid() AS pid')
            await server.admin('SELECT pg_terminate_backend($1, 20000)', [pid])
          }),
        )
        await rejects(work)
        assert.deepEqual(await library.ids(), [])
      })
    }

    test('is refused another isolation level, and the ambient transaction carries on', async () => {
      await inTransaction(async () => {
        await library.insert(1)
        await rejects(library.transaction(async (tx) => tx.insert(2), 'serializable'))
        await library.insert(3)
      })
      assert.deepEqual(await stored(), [1, 3])
    })

    test('commits and rolls back inside a test sandbox, which then leaves nothing', async () => {
      const box = await sandbox(db)
      try {
        await library.transaction(async (tx) => tx.insert(1))
        await rejects(db.run(() => library.transaction(async (tx) => tx.insert(1))))
        await inTransaction(() => library.transaction(async (tx) => tx.insert(2)))
        assert.deepEqual(await library.ids(), [1, 2])
      } finally {
        await box.rollback()
      }
      assert.deepEqual(await stored(), [])
    })

    const conflicts = {
      'a statement': () => library.hit(1),
      'raw SQL': () => library.raw('UPDATE notes SET hits = hits + 1'),
      'its own transaction': () => library.transaction(async (tx) => tx.hit(1)),
    }
    for (const [where, conflict] of Object.entries(conflicts)) {
      test(`is retried through its error wrapper, after a conflict in ${where}`, async () => {
        await library.insert(1)
        let attempts = 0
        const work = async () => {
          await library.ids()
          if (++attempts < 3) await server.admin('UPDATE notes SET hits = hits + 10')
          await conflict()
        }
        await inTransaction(work, { isolation: 'serializable', retry: 5 })
        assert.deepEqual([attempts, await server.admin('SELECT hits FROM notes')], [3, [{ hits: 21 }]])
      })
    }

    test('is retried after a deadlock error, and after no other', async () => {
      for (const [code, expected] of [
        ['40P01', 2],
        ['23505', 1],
      ]) {
        let attempts = 0
        const raise = () => (attempts++, library.raw(`DO $$ BEGIN RAISE SQLSTATE '${code}'; END $$`))
        await rejects(inTransaction(raise, { retry: 1 }))
        assert.equal(attempts, expected)
      }
    })

    test('shows each tenant its own rows only, under row-level security', async () => {
      const request = (n) => async () => {
        const mine = [n, n + 100, n + 200]
        await library.insert(n)
        await library.transaction(async (tx) => tx.insert(n + 100))
        await db.runTransaction(() => library.transaction(async (tx) => tx.insert(n + 200)))
        await rejects(library.raw(`INSERT INTO notes VALUES (${n + 300}, 'another')`))
        const views = [library.ids(), library.transaction((tx) => tx.ids()), db.runTransaction(library.ids)]
        assert.deepEqual(await Promise.all(views), [mine, mine, mine])
      }
      await Promise.all(range(12).map((n) => db.run(request(n), tenant(`tenant-${n}`))))
      assert.deepEqual(await server.admin("SELECT * FROM notes WHERE tenant <> 'tenant-' || id % 100"), [])
      assert.equal((await library.ids()).length, 36)
    })
  })
}

describe('all the libraries in one transaction', () => {
  const libraries = Object.values(LIBRARIES)
  const all = range(2 * libraries.length)
  const together = async () => {
    await Promise.all(
      libraries.flatMap((library, at) => [
        library.insert(at + 1),
        library.transaction((tx) => tx.transaction(async (inner) => inner.insert(at + 1 + libraries.length))),
        rejects(library.transaction(async (tx) => Promise.reject((await tx.insert(at + 100), undo)))),
      ]),
    )
    for (const library of libraries) assert.deepEqual(await library.ids(), all)
    assert.equal(db.session!.stats.peakConnections, 1)
  }

  test("see each other's work and commit together", async () => {
    await db.run(db.transaction(together), tenant('tenant-a'))
    assert.deepEqual(await stored(), all)
  })

  test('roll back together', async () => {
    await rejects(
      inTransaction(() => together().then(() => Promise.reject(undo))),
      undo,
    )
    assert.deepEqual(await stored(), [])
  })
})
